//! The routes that make, list and revoke tokens.

use axum::extract::{Path, State};

use super::Api;
use super::fields::{Fields, Target};
use super::reply::{Reply, created, deleted, ok};
use crate::messages::TokenList;
use crate::{NewPrefixToken, NewToken};

pub(super) async fn create_token(State(api): State<Api>, target: Target, fields: Fields) -> Reply {
    let new = NewToken {
        branch: fields.text("branch")?,
        manage_prefix: fields.text("manage_prefix")?,
        read_only: fields.flag("read_only")?,
        role: fields.text("role")?,
        ttl: fields.duration("ttl")?,
        max_ttl: fields.duration("max_ttl")?,
    };
    created(api.controller()?.create_token(target.db(), new).await?)
}

pub(super) async fn list_tokens(State(api): State<Api>, target: Target, _: Fields) -> Reply {
    ok(TokenList { tokens: api.controller()?.list_tokens(target.db()).await? })
}

#[derive(serde::Deserialize)]
pub(super) struct TokenPath {
    id: String,
}

pub(super) async fn revoke_token(
    State(api): State<Api>,
    target: Target,
    Path(path): Path<TokenPath>,
    fields: Fields,
) -> Reply {
    let if_exists = fields.flag("if_exists")?;
    deleted(api.controller()?.revoke_token(target.db(), &path.id).await, if_exists)
}

pub(super) async fn create_prefix_token(State(api): State<Api>, fields: Fields) -> Reply {
    let prefix = fields.text("prefix")?.unwrap_or_default();
    let new = NewPrefixToken { prefix, template: fields.text("template")?, ttl: fields.duration("ttl")? };
    created(api.controller()?.create_prefix_token(new).await?)
}

pub(super) async fn list_prefix_tokens(State(api): State<Api>, _: Fields) -> Reply {
    ok(TokenList { tokens: api.controller()?.list_prefix_tokens().await? })
}

pub(super) async fn revoke_prefix_token(
    State(api): State<Api>,
    Path(path): Path<TokenPath>,
    fields: Fields,
) -> Reply {
    let if_exists = fields.flag("if_exists")?;
    deleted(api.controller()?.revoke_prefix_token(&path.id).await, if_exists)
}
