//! The control API's routes. Each is one operation of the controller.

use axum::Router;
use axum::extract::State;
use axum::routing::{delete, get, post};
use serde_json::json;

use super::Api;
use super::fields::{Fields, Target};
use super::reply::{self, Reply, accepted, created, deleted, ok};
use crate::messages::{BranchUrl, Instance, InstanceList};
use crate::{
    BranchUpdate, ClusterInfo, Error, ErrorCode, NewBranch, NewDatabase, Page, Result, ServerInfo, Started,
    Tuning,
};

/// A fixed segment wins over `{branch}` only where the rest of its route matches too. So a branch may be
/// named `gc`, and since none is named `branches`, `…/branches/status` is the branch `status`.
pub(super) fn routes() -> Router<Api> {
    Router::new()
        .route("/v1/server", get(server))
        .route("/v1/cluster", get(cluster))
        .route("/v1/instances", get(instances))
        .route("/v1/drain", get(drain_status).post(drain).delete(cancel_drain))
        .route("/v1/db", get(list_databases).post(create_database))
        .route("/v1/db/{db}", delete(delete_database))
        .route("/v1/db/{db}/gc", post(gc))
        .route("/v1/db/{db}/check", post(check))
        .route("/v1/db/{db}/branches", get(list_branches).post(create_branch))
        .route("/v1/db/{db}/branches/{branch}", get(branch).patch(update_branch).delete(delete_branch))
        .route("/v1/db/{db}/branches/{branch}/reset", post(reset_branch))
        .route("/v1/db/{db}/{branch}/start", post(start))
        .route("/v1/db/{db}/{branch}/stop", post(stop))
        .route("/v1/db/{db}/{branch}/scale", post(scale))
        .route("/v1/db/{db}/{branch}/prewarm", post(prewarm))
        .route("/v1/db/{db}/{branch}/status", get(status))
        .route("/v1/db/{db}/{branch}/url", get(url))
        .method_not_allowed_fallback(reply::wrong_method)
        .fallback(reply::no_route)
}

/// These stand outside the guard, because a probe has no token and calls us by any name.
pub(super) fn health_routes() -> Router<Api> {
    Router::new()
        .route("/healthz", get(async || ok(json!({"status": "ok"}))))
        .route("/readyz", get(ready))
        .method_not_allowed_fallback(reply::wrong_method)
}

async fn ready(State(api): State<Api>) -> Reply {
    if !api.controller()?.is_ready() {
        let message = "this replica has not reconciled yet; if that lasts, check the store";
        return Err(Error::new(ErrorCode::Unavailable, message).into());
    }
    ok(json!({"status": "ready"}))
}

async fn cluster(State(api): State<Api>, fields: Fields) -> Reply {
    fields.allow(&[])?;
    let controller = &api.0.controller;
    ok(ClusterInfo { replica: controller.id().to_owned(), reconciler: controller.reconciler().await? })
}

async fn server(State(api): State<Api>, fields: Fields) -> Reply {
    fields.allow(&[])?;
    ok(ServerInfo {
        replica: api.0.controller.id().to_owned(),
        version: env!("CARGO_PKG_VERSION").to_owned(),
        sql_url: api.sql_root(fields.host.as_ref()),
    })
}

async fn instances(State(api): State<Api>, fields: Fields) -> Reply {
    let page = fields.page()?;
    let [prefix, after] = [page.prefix, page.after].map(|name| name.unwrap_or_default().to_ascii_lowercase());
    let mut found: Vec<_> = (api.0.controller.instances().into_iter())
        .map(|(target, state)| (target.to_string(), Instance { db: target.db, branch: target.branch, state }))
        .filter(|(name, _)| name.starts_with(&prefix) && *name > after)
        .collect();
    found.sort_by(|a, b| a.0.cmp(&b.0));
    let limit = page.limit.unwrap_or(Page::MAX_LIMIT);
    let next = (found.len() > limit).then(|| found[limit - 1].0.clone());
    ok(InstanceList {
        instances: found.into_iter().take(limit).map(|(_, instance)| instance).collect(),
        next,
    })
}

async fn list_databases(State(api): State<Api>, fields: Fields) -> Reply {
    ok(api.controller()?.list_databases(&fields.page()?).await?)
}

async fn create_database(State(api): State<Api>, fields: Fields) -> Reply {
    fields.allow(&["name", "engine", "template", "if_not_exists"])?;
    let new = NewDatabase {
        name: fields.name()?,
        engine: fields.text("engine")?,
        template: fields.text("template")?,
        if_not_exists: fields.flag("if_not_exists")?,
    };
    created(api.controller()?.create_database(new).await?)
}

async fn delete_database(State(api): State<Api>, target: Target, fields: Fields) -> Reply {
    fields.allow(&["if_exists"])?;
    let if_exists = fields.flag("if_exists")?;
    deleted(api.controller()?.delete_database(target.db()).await, if_exists)
}

async fn gc(State(api): State<Api>, target: Target, fields: Fields) -> Reply {
    fields.allow(&[])?;
    ok(api.controller()?.gc(target.db()).await?)
}

async fn check(State(api): State<Api>, target: Target, fields: Fields) -> Reply {
    fields.allow(&[])?;
    ok(api.controller()?.check(target.db()).await?)
}

async fn list_branches(State(api): State<Api>, target: Target, fields: Fields) -> Reply {
    ok(api.controller()?.list_branches(target.db(), &fields.page()?).await?)
}

async fn create_branch(State(api): State<Api>, target: Target, fields: Fields) -> Reply {
    fields.allow(&["name", "from", "at", "ttl", "if_not_exists"])?;
    let new = NewBranch {
        name: fields.name()?,
        ttl: fields.duration("ttl")?,
        if_not_exists: fields.flag("if_not_exists")?,
    };
    let (from, at) = (fields.text("from")?, fields.at()?.unwrap_or_default());
    created(api.controller()?.create_branch(target.db(), new, from.as_deref().unwrap_or("main"), at).await?)
}

async fn branch(State(api): State<Api>, target: Target, fields: Fields) -> Reply {
    fields.allow(&[])?;
    ok(api.controller()?.branch(target.db(), target.branch()).await?)
}

async fn update_branch(State(api): State<Api>, target: Target, fields: Fields) -> Reply {
    fields.allow(BranchUpdate::KEYS)?;
    let mut update = BranchUpdate { protected: fields.boolean("protected")?, ..BranchUpdate::default() };
    for key in BranchUpdate::KEYS.iter().filter(|key| **key != "protected" && fields.has(key)) {
        update.set(key, fields.spelled(key).as_deref().unwrap_or("none"))?;
    }
    ok(api.controller()?.update_branch(target.db(), target.branch(), update).await?)
}

async fn reset_branch(State(api): State<Api>, target: Target, fields: Fields) -> Reply {
    fields.allow(&["at"])?;
    ok(api.controller()?.reset_branch(target.db(), target.branch(), fields.at()?).await?)
}

async fn delete_branch(State(api): State<Api>, target: Target, fields: Fields) -> Reply {
    fields.allow(&["cascade", "if_exists"])?;
    let (cascade, if_exists) = (fields.flag("cascade")?, fields.flag("if_exists")?);
    deleted(api.controller()?.delete_branch(target.db(), target.branch(), cascade).await, if_exists)
}

fn require_manual_control(api: &Api) -> Result<()> {
    let message = "manual_control is off on this server; a query wakes a branch, idleness stops it, and the autoscaler sizes it";
    if api.0.manual_control { Ok(()) } else { Err(Error::new(ErrorCode::Forbidden, message)) }
}

async fn start(State(api): State<Api>, target: Target, fields: Fields) -> Reply {
    require_manual_control(&api)?;
    fields.allow(&[])?;
    let handle = api.controller()?.start(target.db(), target.branch()).await?;
    let host = fields.host.as_ref();
    ok(Started {
        // The first needs no store request.
        url: if handle.takes_sql() { api.sql_url(host, &target.0) } else { api.url(host, &target.0).await? },
        db: target.0.db,
        branch: target.0.branch,
        epoch: handle.epoch(),
        endpoint: handle.endpoint().map(str::to_owned),
        coalesced: handle.coalesced(),
        timing: handle.timing(),
    })
}

async fn stop(State(api): State<Api>, target: Target, fields: Fields) -> Reply {
    require_manual_control(&api)?;
    fields.allow(&["force"])?;
    if fields.flag("force")? {
        return ok(api.controller()?.force_stop(target.db(), target.branch()).await?);
    }
    ok(api.controller()?.stop(target.db(), target.branch()).await?)
}

async fn scale(State(api): State<Api>, target: Target, fields: Fields) -> Reply {
    require_manual_control(&api)?;
    fields.allow(&["profile"])?;
    let missing = || Error::invalid(r#""profile" is missing; send one such as {"profile": "medium"}"#);
    let profile = fields.text("profile")?.ok_or_else(missing)?;
    accepted(api.controller()?.scale(target.db(), target.branch(), reply::excerpt(&profile)).await?)
}

async fn prewarm(State(api): State<Api>, target: Target, fields: Fields) -> Reply {
    fields.allow(&["for"])?;
    let duration = fields.duration("for")?.unwrap_or(Tuning::PREWARM_FOR);
    ok(api.controller()?.prewarm(target.db(), target.branch(), duration).await?)
}

async fn drain(State(api): State<Api>, fields: Fields) -> Reply {
    fields.allow(&[])?;
    accepted(api.controller()?.drain().await?)
}

async fn drain_status(State(api): State<Api>, fields: Fields) -> Reply {
    fields.allow(&[])?;
    ok(api.0.controller.drain_status())
}

async fn cancel_drain(State(api): State<Api>, fields: Fields) -> Reply {
    fields.allow(&[])?;
    api.controller()?.cancel_drain();
    deleted(Ok(()), false)
}

/// This answers during a shutdown too, so that an operator can watch it.
async fn status(State(api): State<Api>, target: Target, fields: Fields) -> Reply {
    fields.allow(&[])?;
    ok(api.0.controller.status(target.db(), target.branch()).await?)
}

async fn url(State(api): State<Api>, target: Target, fields: Fields) -> Reply {
    fields.allow(&[])?;
    ok(BranchUrl { url: api.url(fields.host.as_ref(), &target.0).await? })
}
