//! The routes about whole databases.

use axum::extract::State;

use super::Api;
use super::fields::{Fields, Target};
use super::reply::{Reply, created, deleted, ok};
use crate::{At, BranchRef, NewDatabase, Selection};

pub(super) async fn list_databases(State(api): State<Api>, fields: Fields) -> Reply {
    let page = fields.page_within(fields.grant.owned_prefix()?)?;
    let selection =
        fields.text("label")?.iter().try_fold(Selection::default(), |all, label| all.label(label))?;
    let mut list = api.controller()?.list_databases(&page).await?;
    list.databases.retain(|database| selection.has_labels_of(database));
    ok(list)
}

pub(super) async fn get_database(State(api): State<Api>, target: Target, _: Fields) -> Reply {
    ok(api.controller()?.database(target.db()).await?)
}

pub(super) async fn list_deleted(State(api): State<Api>, fields: Fields) -> Reply {
    ok(api.controller()?.list_deleted(&fields.page_within(fields.grant.owned_prefix()?)?).await?)
}

pub(super) async fn create_database(State(api): State<Api>, mut fields: Fields) -> Reply {
    let new = NewDatabase {
        name: fields.name()?,
        engine: fields.text("engine")?,
        template: fields.text("template")?,
        at: fields.at()?.unwrap_or_default(),
        schema_only: fields.flag("schema_only")?,
        engine_version: fields.count("engine_version")?,
        locale: fields.text("locale")?,
        settings: fields.initial_settings()?,
        if_not_exists: fields.flag("if_not_exists")?,
    };
    fields.grant.require_owner(&new.name.parse()?)?;
    if let Some(template) = &new.template {
        let template: BranchRef = template.parse()?;
        fields.grant.require_template(&template)?;
        // Its history may have rows that were removed to make it a template.
        if new.at != At::Head {
            fields.grant.require_owner(&template.db)?;
        }
    }
    created(api.controller()?.create_database(new).await?)
}

pub(super) async fn undelete(State(api): State<Api>, target: Target, fields: Fields) -> Reply {
    ok(api.controller()?.undelete(target.db(), target.branch(), fields.text("id")?.as_deref()).await?)
}

pub(super) async fn delete_database(State(api): State<Api>, target: Target, fields: Fields) -> Reply {
    let if_exists = fields.flag("if_exists")?;
    deleted(api.controller()?.delete_database(target.db()).await, if_exists)
}

pub(super) async fn gc(State(api): State<Api>, target: Target, fields: Fields) -> Reply {
    match fields.text("branch")? {
        Some(branch) => ok(api.controller()?.purge_branch(target.db(), &branch).await?),
        None => ok(api.controller()?.gc(target.db()).await?),
    }
}

pub(super) async fn check(State(api): State<Api>, target: Target, _: Fields) -> Reply {
    ok(api.controller()?.check(target.db()).await?)
}
