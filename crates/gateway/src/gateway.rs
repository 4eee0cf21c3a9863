//! The gateway's handle and its routes.

use std::fmt;
use std::sync::Arc;

use axum::Router;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, Request};
use axum::response::{IntoResponse, Response};
use axum::routing::{any, get};
use dormouse_core::budget::Budget;
use dormouse_core::sql::Waker;
use dormouse_core::{BranchRef, Error, Result};

use crate::errors::hrana_error_response;
use crate::pipeline::{CURSOR, PIPELINE, PIPELINE_2, PROTOBUF_CURSOR, PROTOBUF_PIPELINE, VERSION_1};
use crate::streams::Streams;
use crate::{Grant, Guard, Limits, socket, wrong_path};

/// Serves SQL over HTTP and WebSocket, and wakes each branch that is asked for.
///
/// Clones share their streams. When the last clone and router are dropped, open transactions are rolled back.
#[derive(Clone)]
pub struct Gateway {
    pub(crate) streams: Arc<Streams>,
}

impl Gateway {
    /// A gateway that reaches branches through `waker`, and counts requests and results against `memory`.
    pub fn new(waker: Arc<dyn Waker>, limits: Limits, memory: Budget) -> Self {
        Self { streams: Streams::new(waker, limits, memory) }
    }

    /// The routes under `/db/{db}/{branch}/`, and a fallback that explains a wrong path.
    ///
    /// They are open to all: put a [`Guard`](crate::Guard) before them. Beside a router that has a
    /// fallback of its own, use [`Router::nest`].
    pub fn router(&self) -> Router {
        Router::new()
            .route("/db/{db}/{branch}/v1", get(probe))
            .route("/db/{db}/{branch}/v2", get(probe))
            .route("/db/{db}/{branch}/v3-protobuf", get(probe))
            .route("/db/{db}/{branch}/v3", get(probe))
            .route("/db/{db}/{branch}/v2/pipeline", PIPELINE_2.route())
            .route("/db/{db}/{branch}/v3/pipeline", PIPELINE.route())
            .route("/db/{db}/{branch}/v3/cursor", CURSOR.route())
            .route("/db/{db}/{branch}/v3-protobuf/pipeline", PROTOBUF_PIPELINE.route())
            .route("/db/{db}/{branch}/v3-protobuf/cursor", PROTOBUF_CURSOR.route())
            .route("/db/{db}/{branch}/v1/execute", VERSION_1.route())
            .route("/db/{db}/{branch}/v1/batch", VERSION_1.route())
            .method_not_allowed_fallback(wrong_path::wrong_method)
            .fallback(wrong_path::no_route)
            .with_state(self.streams.clone())
    }

    /// The routes that take no `Authorization` header: the WebSocket, whose token comes in its first message and is
    /// checked by `guard`, and `health` and `version`. Merge them with the others after those are protected.
    pub fn open_router(&self, guard: &Guard) -> Router {
        let (streams, door) = (self.streams.clone(), Arc::new(guard.clone()));
        let upgrade = any(async move |names, request: Request| {
            if !crate::websocket::is_upgrade(request.headers()) {
                return wrong_path::no_route(request).await;
            }
            let response = target(names).and_then(|target| socket::accept(streams, door, target, request));
            response.unwrap_or_else(|error| hrana_error_response(&error))
        });
        let health = get(async || ());
        let version = get(async || concat!("dormouse ", env!("CARGO_PKG_VERSION")));
        guard.screen(
            Router::new()
                .route("/db/{db}/{branch}", upgrade.clone())
                .route("/db/{db}/{branch}/", upgrade)
                .route("/db/{db}/{branch}/health", health.clone())
                .route("/db/{db}/{branch}/version", version.clone())
                .route("/health", health)
                .route("/version", version),
        )
    }

    /// Answers a request that a guard has refused for `cause`, and runs none of it. A stream that has state keeps it.
    pub(crate) async fn refuse(&self, request: Request, cause: Error) -> Response {
        let (target, format) = match request.uri().path().split('/').collect::<Vec<_>>()[..] {
            ["", "db", db, branch, "v2" | "v3", "pipeline"] => (BranchRef::new(db, branch), PIPELINE),
            ["", "db", db, branch, "v3", "cursor"] => (BranchRef::new(db, branch), CURSOR),
            ["", "db", db, branch, "v3-protobuf", "pipeline"] => {
                (BranchRef::new(db, branch), PROTOBUF_PIPELINE)
            }
            ["", "db", db, branch, "v3-protobuf", "cursor"] => (BranchRef::new(db, branch), PROTOBUF_CURSOR),
            _ => return hrana_error_response(&cause),
        };
        let Ok(target) = target else { return hrana_error_response(&cause) };
        let answer = format.serve(&self.streams, target, request, Err(cause)).await;
        answer.unwrap_or_else(|error| hrana_error_response(&error))
    }

    /// How many streams are kept. A request that opens its stream and closes it is not counted.
    pub fn open_streams(&self) -> usize {
        self.streams.len()
    }

    /// Waits until no stream is in a transaction or is running a request.
    pub async fn no_transactions(&self) {
        self.streams.all_idle().await;
    }
}

impl fmt::Debug for Gateway {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Gateway").field("open_streams", &self.open_streams()).finish_non_exhaustive()
    }
}

/// The names in the path. A host that nests the router may have parameters of its own.
#[derive(serde::Deserialize)]
pub(crate) struct Names {
    db: String,
    branch: String,
}

pub(crate) fn target(names: Result<Path<Names>, PathRejection>) -> Result<BranchRef> {
    let Path(names) =
        names.map_err(|_| Error::invalid("a name in the path is not UTF-8; use a-z, 0-9, _ and -"))?;
    BranchRef::new(&names.db, &names.branch)
}

async fn probe(names: Result<Path<Names>, PathRejection>, request: Request) -> Response {
    let allowed = target(names).and_then(|target| Grant::of(request.extensions()).require_use(&target));
    allowed.map_or_else(|error| hrana_error_response(&error), |()| ().into_response())
}
