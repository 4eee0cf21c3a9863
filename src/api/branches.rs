//! The routes that make, list, change and delete branches.

use axum::extract::State;
use dormouse_store::Branch;

use super::fields::{Fields, Target};
use super::reply::{Reply, created, deleted, ok};
use super::{Api, permissions};
use crate::{BranchRef, Error, NewBranch};

pub(super) async fn list_branches(State(api): State<Api>, target: Target, fields: Fields) -> Reply {
    fields.grant.require(&target.0, |scope| scope.branch.is_none() || scope.manage_prefix.is_some())?;
    let scope = fields.grant.scope();
    let page =
        fields.page_within(scope.and_then(|scope| scope.manage_prefix.as_deref()).unwrap_or_default())?;
    let mut list = api.controller()?.list_branches(target.db(), &page).await?;
    list.branches.retain(|branch| scope.is_none_or(|scope| scope.covers(&branch.name)));
    ok(list)
}

pub(super) async fn create_branch(State(api): State<Api>, target: Target, mut fields: Fields) -> Reply {
    fields.grant.require(&target.0, |scope| scope.manage_prefix.is_some())?;
    let name = fields.name()?;
    let from = fields.text("from")?;
    let child = BranchRef::new(target.db(), &name)?;
    let parent = BranchRef::new(target.db(), from.as_deref().unwrap_or("main"))?;
    fields.grant.require(&child, |scope| scope.manages(&child.branch))?;
    permissions::require_copy(&api.controller()?.storage().store, &parent, &fields.grant).await?;
    let mut settings = fields.initial_settings()?;
    settings.ttl = settings.ttl.or(permissions::max_ttl(&fields.grant).map(Some));
    permissions::require_settings(&settings, &fields.grant)?;
    let new = NewBranch { settings, if_not_exists: fields.flag("if_not_exists")?, ..NewBranch::new(name) };
    let at = fields.at()?.unwrap_or_default();
    created(api.controller()?.create_branch(target.db(), new, parent.branch.as_str(), at).await?)
}

pub(super) async fn branch(State(api): State<Api>, target: Target, _: Fields) -> Reply {
    ok(api.controller()?.branch(target.db(), target.branch()).await?)
}

pub(super) async fn usage(State(api): State<Api>, target: Target, _: Fields) -> Reply {
    ok(api.controller()?.usage(target.db(), target.branch()).await?)
}

pub(super) async fn update_branch(State(api): State<Api>, target: Target, fields: Fields) -> Reply {
    let update = fields.settings()?;
    permissions::require_settings(&update, &fields.grant)?;
    if fields.grant.scope().is_some() {
        let branch = api.controller()?.storage().store.find(&target.0).await.map_err(Error::from)?;
        permissions::require_removal(&branch, &fields.grant)?;
    }
    ok(api.controller()?.update_branch(target.db(), target.branch(), update).await?)
}

pub(super) async fn reset_branch(State(api): State<Api>, target: Target, fields: Fields) -> Reply {
    let controller = api.controller()?;
    let at = fields.at()?;
    permissions::require_reset(&controller.storage().store, &target.0, at.is_none(), &fields.grant).await?;
    ok(controller.reset_branch(target.db(), target.branch(), at).await?)
}

pub(super) async fn delete_branch(State(api): State<Api>, target: Target, fields: Fields) -> Reply {
    let cascade = fields.flag("cascade")?;
    let if_exists = fields.flag("if_exists")?;
    let allow = |branch: &Branch| permissions::require_removal(branch, &fields.grant);
    deleted(api.controller()?.delete_branch_if(&target.0, cascade, &allow).await, if_exists)
}
