//! The routes about this server: its health, its identity and its cluster.

use axum::extract::State;
use serde::Serialize;

use super::Api;
use super::fields::Fields;
use super::reply::{Reply, ok};
use crate::{ClusterInfo, Error, ErrorCode, ServerInfo};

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
        None => drop(fields.grant.owned_prefix()?),
    }
    ok(ServerInfo {
        replica: api.0.controller.id().to_owned(),
        version: env!("CARGO_PKG_VERSION").to_owned(),
        sql_url: api.sql_root(fields.host.as_ref()),
    })
}
