//! Import and export, on the data port. Both stream, at the pace of the slower side.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Weak};
use std::time::Duration;

use axum::Router;
use axum::body::{Body, HttpBody};
use axum::extract::{Request, State};
use axum::http::header;
use axum::response::IntoResponse;
use axum::routing::{get, post};
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::body::chunks;
use super::fields::{Fields, Names, Target};
use super::reply::{self, Reply, created, excerpt};
use crate::engine::Import;
use crate::storage::{Exported, Storage};
use crate::{
    BranchUpdate, DatabaseName, Error, ErrorCode, GatewayLimits, NewDatabase, Result, export_frames,
};

/// How many exports scoped tokens may have under way, in all. Each may run a PostgreSQL server.
const MAX_EXPORTS: usize = 16;
const MAX_EXPORTS_PER_DATABASE: usize = 2;

#[derive(Clone)]
pub(super) struct Transfers {
    pub storage: Storage,
    body_timeout: Duration,
    is_closing: Arc<AtomicBool>,
    /// The database of each export by a scoped token. An export holds the `Arc` as its permit.
    exports: Arc<Mutex<Vec<Weak<DatabaseName>>>>,
}

impl Transfers {
    pub fn new(storage: Storage, limits: &GatewayLimits, is_closing: Arc<AtomicBool>) -> Self {
        Self { storage, body_timeout: limits.body_timeout, is_closing, exports: Arc::default() }
    }

    pub fn routes(self) -> Router {
        Router::new()
            .route("/db/{db}/import", post(import))
            .route("/db/{db}/{branch}/export", get(export))
            .route("/db/{db}/{branch}/dump", get(export))
            .method_not_allowed_fallback(reply::wrong_method)
            .with_state(self)
    }

    fn storage(&self) -> Result<&Storage> {
        super::refuse_if_closing(&self.is_closing).map(|()| &self.storage)
    }

    fn begin_export(&self, db: &DatabaseName) -> Result<Arc<DatabaseName>> {
        let mut exports = self.exports.lock();
        exports.retain(|export| export.strong_count() > 0);
        let own = exports.iter().filter(|export| export.upgrade().is_some_and(|of| *of == *db));
        if own.count() >= MAX_EXPORTS_PER_DATABASE || exports.len() >= MAX_EXPORTS {
            return Err(Error::new(
                ErrorCode::Overloaded,
                "too many exports are under way; try again once one has ended",
            ));
        }
        let permit = Arc::new(db.clone());
        exports.push(Arc::downgrade(&permit));
        Ok(permit)
    }
}

async fn import(State(transfers): State<Transfers>, request: Request) -> Reply {
    let (mut parts, body) = request.into_parts();
    let fields = Fields::of_query(&parts);
    let size = body.size_hint().exact();
    let bytes = chunks(body, transfers.body_timeout).boxed();
    fields.grant.owned_prefix()?;
    fields.allow(
        &[&["engine", "engine_version", "file", "if_not_exists", "labels", "locale"], BranchUpdate::KEYS]
            .concat(),
    )?;
    let new = NewDatabase {
        engine: fields.text("engine")?,
        engine_version: fields.count("engine_version")?,
        locale: fields.text("locale")?,
        if_not_exists: fields.flag("if_not_exists")?,
        settings: fields.settings()?,
        ..NewDatabase::new(Names::of(&mut parts, &()).await?.db)
    };
    fields.grant.require_owner(&new.name.parse()?)?;
    let name = fields.text("file")?;
    let mut file = Import::new(name.as_deref().map_or("the file", excerpt), bytes);
    file.size = size;
    created(transfers.storage()?.import(new, file).await?)
}

async fn export(State(transfers): State<Transfers>, target: Target, request: Request) -> Reply {
    let (parts, _) = request.into_parts();
    let (fields, headers) = (Fields::of_query(&parts), &parts.headers);
    // A dump always keeps its rowids, which libSQL's tools may ask for.
    let is_dump = parts.uri.path().ends_with("/dump");
    fields.allow(&["at", if is_dump { "preserve_row_ids" } else { "schema_only" }])?;
    super::permissions::require_read(&transfers.storage()?.store, &target.0, &fields.grant).await?;
    let content = match (is_dump, fields.flag("schema_only")?) {
        (true, _) => Exported::Sql,
        (false, true) => Exported::Schema,
        (false, false) => Exported::All { with_passwords: fields.grant.scope().is_none() },
    };
    let permit =
        if fields.grant.token().is_none() { None } else { Some(transfers.begin_export(&target.0.db)?) };
    let export = transfers.storage()?.export(&target.0, fields.at()?.unwrap_or_default(), content).await?;
    let bytes = export.bytes.map_err(move |error| {
        // The stream owns the permit, so the export counts until its response ends.
        let _kept = &permit;
        let error = error.context(format_args!("cannot export {}", target.0));
        tracing::error!("{error}");
        error
    });
    // A failure before the first byte can still have a status of its own.
    let (first, remaining) = bytes.fuse().into_future().await;
    let bytes = stream::iter(first.transpose()?.map(Ok)).chain(remaining).boxed();

    if headers.get(header::ACCEPT).is_some_and(|accept| accept == export_frames::MEDIA_TYPE) {
        let size = export.size.map(|size| [(export_frames::SIZE_HEADER, size)]);
        let body = Body::from_stream(export_frames::encode(bytes));
        return Ok((size, [(header::CONTENT_TYPE, export_frames::MEDIA_TYPE)], body).into_response());
    }
    let length = export.size.map(|size| [(header::CONTENT_LENGTH, size)]);
    Ok((length, [(header::CONTENT_TYPE, "application/octet-stream")], Body::from_stream(bytes))
        .into_response())
}
