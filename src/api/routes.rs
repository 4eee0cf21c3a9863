//! Every route of the control API. The router, the check of a token, the check of a request's fields and the OpenAPI
//! document are all made from this table.

use std::collections::BTreeSet;
use std::sync::Arc;

use axum::extract::{FromRequestParts, Request, State};
use axum::handler::Handler;
use axum::http::Method;
use axum::middleware::{Next, from_fn};
use axum::response::Response;
use axum::routing::{MethodFilter, on};
use axum::{Extension, Router};
use dormouse_gateway::Grant;
use futures::future::BoxFuture;
use schemars::{JsonSchema, Schema, SchemaGenerator};

use super::fields::{Field, FixedBranch, Kind, RouteFields, Target};
use super::reply::{self, Reply};
use super::{Api, branches, dashboard, databases, events, instances, jobs, metrics, openapi, server, tokens};
use crate::messages::{BranchUrl, InstanceList, TokenList, VisitBegun};
use crate::{
    BranchInfo, BranchList, BranchName, CheckReport, ClusterInfo, DatabaseInfo, DatabaseList, DeletedList,
    DrainStatus, GcReport, InstanceStatus, LifecycleEvent, ServerInfo, Started, Token, Undeleted, Usage,
};

/// Whose token a route takes. The admin's is always enough.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Caller {
    /// It stands outside the guard, because a probe has no token and calls us by any name.
    Anyone,
    Admin,
    /// The admin, or a token whose prefix has the database.
    Owner,
    /// The same, but its handler knows which databases it is about.
    AnyOwner,
    Reader,
    Writer,
    Manager,
    /// Its handler looks further.
    Scoped,
}

impl Caller {
    pub fn describe(self) -> &'static str {
        match self {
            Self::Anyone => "It needs no token.",
            Self::Admin => "It needs the admin token.",
            Self::Owner | Self::AnyOwner => {
                "It also takes a prefix token, for the databases under its prefix."
            }
            Self::Reader => "It also takes a token that may use the branch.",
            Self::Writer => "It also takes a token that may write the branch.",
            Self::Manager => "It also takes a token whose `manage_prefix` has the branch.",
            Self::Scoped => "It also takes a scoped token, for the branches in its scope.",
        }
    }
}

/// What a success has in it.
#[derive(Clone, Copy)]
pub(super) enum Content {
    Nothing,
    Json(fn(&mut SchemaGenerator) -> Schema),
    /// Server-sent events, with the JSON of each.
    Events(fn(&mut SchemaGenerator) -> Schema),
    Text(&'static str),
}

fn json<T: JsonSchema>() -> Content {
    Content::Json(SchemaGenerator::subschema_for::<T>)
}

pub(super) struct Route {
    pub method: Method,
    pub path: &'static str,
    /// Its handler's name, which is its `operationId`.
    pub name: &'static str,
    pub summary: &'static str,
    pub caller: Caller,
    pub fields: Arc<[Field]>,
    pub status: u16,
    pub content: Content,
    /// Every handler has this one type, so that axum's services around a handler are compiled once.
    handler: fn(Request, Api) -> BoxFuture<'static, Response>,
}

const NAME: Field = Field::required(
    "name",
    Kind::Name,
    "Its name. One that differs only by case from a name in use is refused.",
);
const IF_NOT_EXISTS: Field = Field::new(
    "if_not_exists",
    Kind::Flag,
    "Succeed, and change nothing, if it exists. The answer has `created`.",
);
const IF_EXISTS: Field = Field::new("if_exists", Kind::Flag, "Succeed if it does not exist.");
const AT: Field = Field::new("at", Kind::At, "An LSN, a time with a zone, or one such as `5m ago`.");
const TTL: Field = Field::new("ttl", Kind::Duration, "How long until it ends.");
const ROLE: Field = Field::new("role", Kind::Text, "A PostgreSQL role. The default is `owner`.");
const PREFIX: Field = Field::new("prefix", Kind::Text, "Only names that start with this.");
const AFTER: Field = Field::new("after", Kind::Text, "The `next` of the page before.");
const LIMIT: Field = Field::new("limit", Kind::Limit, "How many at most.");

/// In a `PATCH`, null puts each back to its default.
const SETTINGS: &[Field] = &[
    Field::new("protected", Kind::Flag, "Refuse delete and reset."),
    Field::new("access", Kind::Choice(&["read-write", "read-only", "blocked"]), "What its clients may do."),
    Field::new("max_size", Kind::Size, "How large its database may grow."),
    Field::new("max_connections", Kind::Count, "How many connections it takes at once."),
    Field::new("statement_timeout", Kind::Duration, "How long one statement may run."),
    Field::new(
        "history_retention",
        Kind::Duration,
        "How long its history is kept, and the branch after a delete.",
    ),
    TTL,
    Field::new("idle_timeout", Kind::Duration, "How long it stays awake unused."),
    Field::new("adaptive_idle_timeout", Kind::Text, "The least and the most for that, such as `5s..15m`."),
    Field::new("idle_connection_timeout", Kind::Duration, "How long a PostgreSQL connection may be idle."),
    Field::new("keep_warm_ping", Kind::Duration, "Never sleep, and wake within this if Cold."),
    Field::new("warm_pool_size", Kind::Count, "On `main`: how many branches outlive their idle timeout."),
    Field::new("prewarm_schedule", Kind::Text, "When it is pre-warmed, as a cron expression in UTC."),
    Field::new("prewarm_for", Kind::Duration, "For how long, each time."),
    Field::new("min_profile", Kind::Text, "The smallest profile that the autoscaler may choose."),
    Field::new("max_profile", Kind::Text, "The largest."),
    Field::new("labels", Kind::Labels, "On `main`: the database's labels to set. A null removes one."),
];

/// The fields of a create.
fn with_settings(own: &[Field]) -> Vec<Field> {
    [own, SETTINGS].concat()
}

macro_rules! routes {
    ($(#[doc = $summary:literal] $method:ident $path:literal, $caller:ident, $module:ident::$handler:ident($fields:expr)
        -> $status:literal $content:expr;)*) => {
        vec![$(Route {
            method: Method::$method,
            path: $path,
            name: stringify!($handler),
            summary: $summary.trim_ascii(),
            caller: Caller::$caller,
            fields: Arc::from(&$fields[..]),
            status: $status,
            content: $content,
            handler: |request, api| Handler::call($module::$handler, request, api),
        }),*]
    };
}

/// No branch is named `branches`, so `…/branches/status` is the branch `status`.
pub(super) fn all() -> Vec<Route> {
    use Content::{Events, Nothing, Text};
    routes! {
        /// Whether the process serves
        GET "/healthz", Anyone, server::health(&[]) -> 200 json::<server::Health>();
        /// Whether it has reconciled once, and is not shutting down
        GET "/readyz", Anyone, server::readiness(&[]) -> 200 json::<server::Health>();
        /// The dashboard
        GET "/", Admin, dashboard::dashboard(&[]) -> 200 Text("text/html");
        /// Metrics for Prometheus
        GET "/metrics", Admin, metrics::metrics(&[]) -> 200 Text("application/openmetrics-text");
        /// This document
        GET "/openapi.json", Admin, openapi::openapi(&[]) -> 200 json::<serde_json::Map<String, serde_json::Value>>();
        /// This replica's id and release, and where its data port is
        GET "/v1/server", Scoped, server::server(&[Field::new("target", Kind::Target, "For a scoped token, a branch that it may use.")])
            -> 200 json::<ServerInfo>();
        /// Which replica answered, and which is the reconciler
        GET "/v1/cluster", Admin, server::cluster(&[]) -> 200 json::<ClusterInfo>();
        /// Each change of state on this replica from now on
        GET "/v1/events", Admin, events::events(&[]) -> 200 Events(SchemaGenerator::subschema_for::<LifecycleEvent>);
        /// What is awake on this replica, and why
        GET "/v1/instances", Admin, instances::list_instances(&[
            PREFIX, AFTER, LIMIT,
            Field::new("sort", Kind::Choice(&["name", "load"]), "By `load` there is one page, the busiest first."),
        ]) -> 200 json::<InstanceList>();
        /// Move or stop this replica's writers
        POST "/v1/drain", Admin, instances::drain(&[]) -> 202 json::<DrainStatus>();
        /// How far the drain has got
        GET "/v1/drain", Admin, instances::drain_status(&[]) -> 200 json::<DrainStatus>();
        /// End the drain
        DELETE "/v1/drain", Admin, instances::cancel_drain(&[]) -> 204 Nothing;
        /// Create a database. Nothing starts
        POST "/v1/db", AnyOwner, databases::create_database(with_settings(&[
            NAME, IF_NOT_EXISTS,
            Field::new("engine", Kind::Text, "`sqlite`, `postgres`, or one of the host's own."),
            Field::new("engine_version", Kind::Count, "For PostgreSQL, a major version that is installed."),
            Field::new("locale", Kind::Text, "For PostgreSQL, how text sorts, such as `en-US`. The default is bytewise."),
            Field::new("template", Kind::Target, "A branch to copy, with its limits."),
            Field::new("at", Kind::At, "The state of the template to copy. The default is its head."),
            Field::new("schema_only", Kind::Flag, "Copy the template's schema, and none of its rows."),
        ])) -> 201 json::<DatabaseInfo>();
        /// List databases
        GET "/v1/db", AnyOwner, databases::list_databases(&[
            PREFIX, AFTER, LIMIT,
            Field::new("label", Kind::Text, "Only those with this label, as `NAME=VALUE` or `NAME`. A page may then be short."),
        ]) -> 200 json::<DatabaseList>();
        /// List the deleted databases and branches that can be undeleted
        GET "/v1/deleted", AnyOwner, databases::list_deleted(&[PREFIX, AFTER, LIMIT]) -> 200 json::<DeletedList>();
        /// Bring a deleted branch back, or with `main` a whole database
        POST "/v1/db/{db}/branches/{branch}/undelete", Owner, databases::undelete(&[
            Field::new("id", Kind::Text, "Which one, if the name was deleted more than once. The default is the latest."),
        ]) -> 200 json::<Undeleted>();
        /// One database, as the list shows it
        GET "/v1/db/{db}", Owner, databases::get_database(&[]) -> 200 json::<DatabaseInfo>();
        /// Delete a database, with its branches and tokens
        DELETE "/v1/db/{db}", Owner, databases::delete_database(&[IF_EXISTS]) -> 204 Nothing;
        /// Free what no branch and no retained history can read. What is deleted can then no longer be undeleted
        POST "/v1/db/{db}/gc", Owner, databases::gc(&[
            Field::new("branch", Kind::Name, "Of the deleted branches, remove only this one and those made from it."),
        ]) -> 200 json::<GcReport>();
        /// Verify all that is stored for a database
        POST "/v1/db/{db}/check", Owner, databases::check(&[]) -> 200 json::<CheckReport>();
        /// Make a token
        POST "/v1/db/{db}/tokens", Owner, tokens::create_token(&[
            TTL,
            Field::new("branch", Kind::Name, "Only this branch."),
            Field::new("read_only", Kind::Flag, "It may not write."),
            Field::new("role", Kind::Text, "The one PostgreSQL role that it logs in as."),
            Field::new("manage_prefix", Kind::Name, "It may create, use, reset and delete the branches that start with this."),
            Field::new("max_ttl", Kind::Duration, "The longest `ttl` that it may give such a branch."),
        ]) -> 201 json::<Token>();
        /// List the tokens that are still good, without their secrets
        GET "/v1/db/{db}/tokens", Owner, tokens::list_tokens(&[]) -> 200 json::<TokenList>();
        /// Revoke a token
        DELETE "/v1/db/{db}/tokens/{id}", Owner, tokens::revoke_token(&[IF_EXISTS]) -> 204 Nothing;
        /// Make a token that may create and manage the databases under a prefix
        POST "/v1/tokens", Admin, tokens::create_prefix_token(&[
            TTL,
            Field::required("prefix", Kind::Name, "How the names of its databases start."),
            Field::new("template", Kind::Target, "A branch outside them that it may copy."),
        ]) -> 201 json::<Token>();
        /// List the prefix tokens that are still good, without their secrets
        GET "/v1/tokens", Admin, tokens::list_prefix_tokens(&[]) -> 200 json::<TokenList>();
        /// Revoke a prefix token
        DELETE "/v1/tokens/{id}", Admin, tokens::revoke_prefix_token(&[IF_EXISTS]) -> 204 Nothing;
        /// Make a branch. It copies no data
        POST "/v1/db/{db}/branches", Scoped, branches::create_branch(with_settings(&[
            NAME, AT, IF_NOT_EXISTS,
            Field::new("from", Kind::Name, "Its parent. The default is `main`."),
        ])) -> 201 json::<BranchInfo>();
        /// List branches
        GET "/v1/db/{db}/branches", Scoped, branches::list_branches(&[PREFIX, AFTER, LIMIT]) -> 200 json::<BranchList>();
        /// One branch
        GET "/v1/db/{db}/branches/{branch}", Reader, branches::branch(&[]) -> 200 json::<BranchInfo>();
        /// Change a branch's settings. A null goes back to the default. A scoped token may change only the `ttl`
        PATCH "/v1/db/{db}/branches/{branch}", Manager, branches::update_branch(SETTINGS) -> 200 json::<BranchInfo>();
        /// Delete a branch
        DELETE "/v1/db/{db}/branches/{branch}", Manager, branches::delete_branch(&[
            IF_EXISTS,
            Field::new("cascade", Kind::Flag, "Delete its children too."),
        ]) -> 204 Nothing;
        /// Move a branch to its parent's head, or back in its own history
        POST "/v1/db/{db}/branches/{branch}/reset", Manager, branches::reset_branch(&[AT]) -> 200 json::<BranchInfo>();
        /// Make a branch to throw away, under a free name. It lasts an hour at most, and a delete does not keep it
        POST "/v1/db/{db}/branches/{branch}/scratch", Scoped, jobs::create_scratch(&[
            AT,
            Field::new("read_only", Kind::Flag, "It refuses writes."),
        ]) -> 201 json::<BranchInfo>();
        /// Wake a branch for a job over many, behind every client that waits for a wake
        POST "/v1/db/{db}/{branch}/begin-visit", Reader, jobs::begin_visit(&[]) -> 200 json::<VisitBegun>();
        /// Say that a job has done with a branch
        POST "/v1/db/{db}/{branch}/end-visit", Writer, jobs::end_visit(&[
            Field::new("sleep", Kind::Flag, "Stop it, unless something uses it or keeps it warm."),
            Field::new("timeline", Kind::Text, "After a migration, what `begin-visit` gave. The next three go with it."),
            Field::new("count", Kind::Count, "How many of the folder's first files are applied."),
            Field::new("last", Kind::Text, "The name of the last of those."),
            Field::new("digest", Kind::Text, "A hash of their names and contents."),
        ]) -> 204 Nothing;
        /// What a branch has used
        GET "/v1/db/{db}/{branch}/usage", Reader, branches::usage(&[]) -> 200 json::<Usage>();
        /// Wake a branch
        POST "/v1/db/{db}/{branch}/start", Reader, instances::start(&[]) -> 200 json::<Started>();
        /// Stop a branch
        POST "/v1/db/{db}/{branch}/stop", Writer, instances::stop(&[
            Field::new("force", Kind::Flag, "Drop holds, and let no connection cancel the stop."),
        ]) -> 200 json::<InstanceStatus>();
        /// Change a branch's size
        POST "/v1/db/{db}/{branch}/scale", Owner, instances::scale(&[Field::required("profile", Kind::Text, "Such as `medium`.")])
            -> 202 json::<InstanceStatus>();
        /// Wake a branch, and keep it awake for a time
        POST "/v1/db/{db}/{branch}/prewarm", Owner, instances::prewarm(&[Field::new("for", Kind::Duration, "The default is 10 minutes.")])
            -> 200 json::<InstanceStatus>();
        /// What a branch is doing, what woke it, and what keeps it awake
        GET "/v1/db/{db}/{branch}/status", Reader, instances::status(&[]) -> 200 json::<InstanceStatus>();
        /// Where a SQL client reaches a branch
        GET "/v1/db/{db}/{branch}/url", Reader, instances::url(&[ROLE]) -> 200 json::<BranchUrl>();
        /// Give a PostgreSQL role a new password, and end the connections that have the old one
        POST "/v1/db/{db}/{branch}/rotate-password", Owner, instances::rotate_password(&[ROLE]) -> 200 json::<BranchUrl>();
    }
}

/// The routes that stand behind the guard.
pub(super) fn guarded_router() -> Router<Api> {
    router(all().into_iter().filter(|route| route.caller != Caller::Anyone).collect())
}

/// The routes that need no token.
pub(super) fn open_router() -> Router<Api> {
    router(all().into_iter().filter(|route| route.caller == Caller::Anyone).collect())
}

fn router(routes: Vec<Route>) -> Router<Api> {
    let shadowed: BTreeSet<_> = routes.iter().filter_map(|route| shadowed_branch(route.path)).collect();
    let mut router = Router::new();
    for Route { method, path, caller, fields, handler, .. } in routes {
        let method = MethodFilter::try_from(method).expect("the table has only standard methods");
        let handler = on(method, move |State(api): State<Api>, request: Request| handler(request, api));
        let handler = handler
            .route_layer(from_fn(move |request, next| authorize(caller, fields.clone(), request, next)));
        if let Some(action) = path.strip_prefix("/v1/db/{db}/{branch}/") {
            for name in &shadowed {
                let handler = handler.clone().route_layer(Extension(FixedBranch(name)));
                router = router.route(&format!("/v1/db/{{db}}/{name}/{action}"), handler);
            }
        }
        router = router.route(path, handler);
    }
    router.method_not_allowed_fallback(reply::wrong_method)
}

/// The name of a branch whose routes `path` would take. A fixed segment wins over `{branch}`, so `…/tokens/{id}`
/// matches `…/tokens/status`, unless that has a route of its own.
fn shadowed_branch(path: &'static str) -> Option<&'static str> {
    let (fixed, tail) = path.strip_prefix("/v1/db/{db}/")?.split_once('/')?;
    (tail.starts_with('{') && fixed.parse::<BranchName>().is_ok()).then_some(fixed)
}

async fn authorize(caller: Caller, fields: Arc<[Field]>, request: Request, next: Next) -> Reply {
    let (mut parts, body) = request.into_parts();
    let grant = Grant::of(&parts.extensions);
    match caller {
        Caller::Anyone | Caller::Scoped => {}
        Caller::Admin => grant.require_admin()?,
        Caller::AnyOwner => drop(grant.owned_prefix()?),
        Caller::Owner => {
            grant.owned_prefix()?;
            grant.require_owner(&Target::from_request_parts(&mut parts, &()).await?.0.db)?;
        }
        Caller::Reader | Caller::Writer | Caller::Manager => {
            let Target(target) = Target::from_request_parts(&mut parts, &()).await?;
            grant.require(&target, |scope| match caller {
                Caller::Manager => scope.manages(&target.branch),
                _ => scope.covers(&target.branch) && !(scope.read_only && caller == Caller::Writer),
            })?;
        }
    }
    parts.extensions.insert(RouteFields(fields));
    Ok(next.run(Request::from_parts(parts, body)).await)
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_patch_takes_each_setting_of_a_branch() {
        assert_eq!(
            Vec::from_iter(super::SETTINGS.iter().map(|field| field.name)),
            [crate::BranchUpdate::KEYS, &["labels"]].concat()
        );
    }
}
