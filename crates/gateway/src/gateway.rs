//! The gateway's handle and its routes.

use std::fmt;
use std::sync::Arc;

use axum::Router;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, Request, State};
use axum::http::header;
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, get, post};
use dormouse_core::budget::{Budget, Priority, Reservation};
use dormouse_core::sql::{Client, Waker};
use dormouse_core::{BranchRef, Error, Result};
use tracing::Instrument;

use crate::body::BadBody;
use crate::errors::hrana_error_response;
use crate::hrana::{self, Answer, Chunks, Pipeline, RequestScan};
use crate::streams::baton::Baton;
use crate::streams::{Answered, Streams, has_state};
use crate::{Grant, Limits, body, results, wrong_path};

/// How much is kept of a request that may not run. It is enough for a baton and a `COMMIT`.
const MAX_REFUSED_BYTES: usize = 64 << 10;

/// Serves SQL over HTTP, and wakes each branch that is asked for.
///
/// Clones share their streams. When the last clone and router are dropped, open transactions are rolled back.
#[derive(Clone)]
pub struct Gateway {
    streams: Arc<Streams>,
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
            .route("/db/{db}/{branch}/v2", get(probe))
            .route("/db/{db}/{branch}/v3", get(probe))
            .route("/db/{db}/{branch}/v2/pipeline", PIPELINE_2.route())
            .route("/db/{db}/{branch}/v3/pipeline", PIPELINE.route())
            .route("/db/{db}/{branch}/v3/cursor", CURSOR.route())
            .method_not_allowed_fallback(wrong_path::wrong_method)
            .fallback(wrong_path::no_route)
            .with_state(self.streams.clone())
    }

    /// Answers a request that a guard has refused for `cause`, and runs none of it. A stream that has state keeps it.
    pub(crate) async fn refuse(&self, request: Request, cause: Error) -> Response {
        let (target, format) = match request.uri().path().split('/').collect::<Vec<_>>()[..] {
            ["", "db", db, branch, "v2" | "v3", "pipeline"] => (BranchRef::new(db, branch), PIPELINE),
            ["", "db", db, branch, "v3", "cursor"] => (BranchRef::new(db, branch), CURSOR),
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
struct Names {
    db: String,
    branch: String,
}

fn target(names: Result<Path<Names>, PathRejection>) -> Result<BranchRef> {
    let Path(names) =
        names.map_err(|_| Error::invalid("a name in the path is not UTF-8; use a-z, 0-9, _ and -"))?;
    BranchRef::new(&names.db, &names.branch)
}

async fn probe(names: Result<Path<Names>, PathRejection>, request: Request) -> Response {
    let allowed = target(names).and_then(|target| Grant::of(request.extensions()).require_use(&target));
    allowed.map_or_else(|error| hrana_error_response(&error), |()| ().into_response())
}

/// How one route spells its requests and answers.
#[derive(Clone, Copy)]
struct Format {
    parse: fn(&[u8], &Limits) -> Result<Pipeline>,
    encode: fn(Option<&str>, Vec<Answer>) -> Chunks,
    content_type: &'static str,
    /// Hrana 2 has no `get_autocommit`.
    is_version_2: bool,
    is_cursor: bool,
}

const PIPELINE: Format = Format {
    parse: hrana::parse_pipeline,
    encode: hrana::encode_pipeline,
    content_type: "application/json",
    is_version_2: false,
    is_cursor: false,
};
const PIPELINE_2: Format = Format { is_version_2: true, ..PIPELINE };
const CURSOR: Format = Format {
    parse: hrana::parse_cursor,
    encode: hrana::encode_cursor,
    content_type: "application/x-ndjson",
    is_version_2: false,
    is_cursor: true,
};

impl Format {
    fn route(self) -> MethodRouter<Arc<Streams>> {
        post(async move |State(streams), names, request: Request| {
            let answer = async {
                let target = target(names)?;
                let grant = Grant::of(request.extensions());
                let client =
                    Client { read_only: grant.is_read_only(), cannot_see_rollbacks: self.is_version_2 };
                let admitted = grant.require_use(&target).map(|()| client);
                self.serve(&streams, target, request, admitted).await
            };
            answer.await.unwrap_or_else(|error| hrana_error_response(&error))
        })
    }

    /// `admitted` is who sends the request, or why it may not run.
    async fn serve(
        self,
        streams: &Arc<Streams>,
        target: BranchRef,
        request: Request,
        admitted: Result<Client>,
    ) -> Result<Response> {
        let limits = &streams.limits;
        let max_bytes = if admitted.is_ok() { limits.max_request_bytes } else { MAX_REFUSED_BYTES };
        let mut request_memory = streams.memory.account(&target, u64::MAX, Priority::Low).reservation();
        let result_memory = streams.memory.account(&target, u64::MAX, Priority::Normal);
        let mut answered = match (self.read(request, max_bytes, limits, &mut request_memory).await, admitted)
        {
            (Ok(pipeline), Ok(client)) => {
                let span = tracing::info_span!("request", branch = %target);
                streams.run(target, pipeline, client, &mut request_memory).instrument(span).await?
            }
            (Ok(pipeline), Err(refusal)) => streams.refuse(target, pipeline, refusal)?,
            (Err(bad_body), admitted) => {
                let BadBody { error, scan } = *bad_body;
                self.keep_stream(&target, scan, admitted.err().unwrap_or(error), limits)?
            }
        };
        drop(request_memory);
        if !results::count_answers(&result_memory, &mut answered.answers) {
            answered.row_stream = None;
        }
        let frame_memory = results::count_rest(&result_memory, &mut answered.answers);
        let mut chunks = (self.encode)(answered.baton.as_deref(), answered.answers);
        chunks.keep(frame_memory);
        let body =
            body::write(chunks, answered.row_stream, limits.transaction_timeout, result_memory).await?;
        Ok(([(header::CONTENT_TYPE, self.content_type)], body).into_response())
    }

    async fn read(
        self,
        request: Request,
        max_bytes: usize,
        limits: &Limits,
        memory: &mut Reservation,
    ) -> Result<Pipeline, Box<BadBody>> {
        let body = body::read(request, max_bytes, limits, memory).await?;
        let limits = limits.clone();
        let size = body.len();
        let parse = move || (self.parse)(&body, &limits).map_err(|error| BadBody::new(error, &body));
        body::compute(size, parse).await.map_err(|error| BadBody::new(error, &[]))?
    }

    /// Fails each request of a body that cannot be used, if its stream [has state](has_state). Nothing has run, so
    /// the stream and its transaction are as they were, and its baton is still good.
    fn keep_stream(
        self,
        target: &BranchRef,
        scan: RequestScan,
        error: Error,
        limits: &Limits,
    ) -> Result<Answered> {
        let keeps = |baton: &String| Baton::decode(baton, target).is_ok_and(|baton| has_state(&baton.state));
        let Some(baton) = scan.baton.filter(keeps) else { return Err(error) };
        let count = if self.is_cursor { 1 } else { scan.requests.min(limits.max_statements).max(1) };
        Ok(Answered {
            baton: Some(baton),
            answers: (0..count).map(|_| Err(error.clone())).collect(),
            row_stream: None,
        })
    }
}
