//! The routes about whole databases.

use axum::extract::State;

use super::Api;
use super::fields::{Fields, Target};
use super::reply::{Reply, created, deleted, ok};
use crate::NewDatabase;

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
