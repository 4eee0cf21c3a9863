//! Import and export, on the data port. Both stream, at the pace of the slower side.

use axum::Router;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::header;
use axum::response::IntoResponse;
use axum::routing::{get, post};
use futures::{StreamExt, TryStreamExt};

use super::Api;
use super::fields::{self, Fields, Target};
use super::reply::{self, Reply, created, excerpt};
use crate::NewDatabase;
use crate::engine::Import;

pub(super) fn routes() -> Router<Api> {
    Router::new()
        .route("/db/{db}/import", post(import))
        .route("/db/{db}/{branch}/export", get(export))
        .method_not_allowed_fallback(reply::wrong_method)
}

async fn import(State(api): State<Api>, target: Target, request: Request) -> Reply {
    let (parts, body) = request.into_parts();
    let (fields, bytes) = (Fields::of_query(&parts), fields::chunks(body, api.0.limits.body_timeout).boxed());
    fields.allow(&["engine", "file", "if_not_exists"])?;
    let new = NewDatabase {
        engine: fields.text("engine")?,
        if_not_exists: fields.flag("if_not_exists")?,
        ..NewDatabase::new(target.db())
    };
    let name = fields.text("file")?;
    created(
        api.controller()?
            .import(new, Import::new(name.as_deref().map_or("the file", excerpt), bytes))
            .await?,
    )
}

async fn export(State(api): State<Api>, target: Target, fields: Fields) -> Reply {
    fields.allow(&[])?;
    let export = api.controller()?.export(target.db(), target.branch()).await?;
    // The status has gone by then. The client sees a broken connection, and only this log has the cause.
    let bytes = export.bytes.inspect_err(move |error| tracing::error!("cannot export {}: {error}", target.0));
    let length = export.size.map(|size| [(header::CONTENT_LENGTH, size)]);
    Ok((length, [(header::CONTENT_TYPE, "application/octet-stream")], Body::from_stream(bytes))
        .into_response())
}
