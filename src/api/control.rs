//! The routes about this server, and about whole databases.

use axum::extract::State;
use serde::Serialize;

use super::Api;
use super::fields::{Fields, Target};
use super::reply::{Reply, created, deleted, ok};
use crate::{ClusterInfo, Error, ErrorCode, NewDatabase, ServerInfo};

#[derive(Serialize, schemars::JsonSchema)]
pub(super) struct Health {
    pub status: &'static str,
}

pub(super) async fn health() -> Reply {
    ok(Health { status: "ok" })
}

pub(super) async fn readiness(State(api): State<Api>) -> Reply {
    if !api.controller()?.is_ready() {
        let message = "this replica has not reconciled yet; if that lasts, check the store";
        return Err(Error::new(ErrorCode::Unavailable, message).into());
    }
    ok(Health { status: "ready" })
}

pub(super) async fn cluster(State(api): State<Api>, _: Fields) -> Reply {
    let controller = &api.0.controller;
    ok(ClusterInfo { replica: controller.id().to_owned(), reconciler: controller.reconciler().await? })
}

pub(super) async fn server(State(api): State<Api>, fields: Fields) -> Reply {
    match fields.text("target")? {
        Some(target) => fields.grant.require_use(&target.parse()?)?,
        None => fields.grant.require_admin()?,
    }
    ok(ServerInfo {
        replica: api.0.controller.id().to_owned(),
        version: env!("CARGO_PKG_VERSION").to_owned(),
        sql_url: api.sql_root(fields.host.as_ref()),
    })
}

pub(super) async fn list_databases(State(api): State<Api>, fields: Fields) -> Reply {
    ok(api.controller()?.list_databases(&fields.page()?).await?)
}

pub(super) async fn create_database(State(api): State<Api>, mut fields: Fields) -> Reply {
    let new = NewDatabase {
        name: fields.name()?,
        engine: fields.text("engine")?,
        template: fields.text("template")?,
        engine_version: fields.count("engine_version")?,
        locale: fields.text("locale")?,
        settings: fields.initial_settings()?,
        if_not_exists: fields.flag("if_not_exists")?,
    };
    created(api.controller()?.create_database(new).await?)
}

pub(super) async fn delete_database(State(api): State<Api>, target: Target, fields: Fields) -> Reply {
    let if_exists = fields.flag("if_exists")?;
    deleted(api.controller()?.delete_database(target.db()).await, if_exists)
}

pub(super) async fn gc(State(api): State<Api>, target: Target, _: Fields) -> Reply {
    ok(api.controller()?.gc(target.db()).await?)
}

pub(super) async fn check(State(api): State<Api>, target: Target, _: Fields) -> Reply {
    ok(api.controller()?.check(target.db()).await?)
}
