//! The routes that make, list and revoke tokens.

use axum::extract::{Path, State};

use super::Api;
use super::fields::{Fields, Target};
use super::reply::{Reply, created, deleted, ok};
use crate::NewToken;
use crate::messages::TokenList;

pub(super) async fn create_token(State(api): State<Api>, target: Target, fields: Fields) -> Reply {
    let new = NewToken {
        branch: fields.text("branch")?,
        manage_prefix: fields.text("manage_prefix")?,
        read_only: fields.flag("read_only")?,
        role: fields.text("role")?,
        ttl: fields.duration("ttl")?,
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
