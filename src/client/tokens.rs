//! Making, listing and revoking tokens.

use serde_json::json;

use super::{Client, database_path};
use crate::messages::TokenList;
use crate::token::parse_id;
use crate::update::format_millis;
use crate::{NewPrefixToken, NewToken, Result, Token, TokenInfo};

impl Client {
    /// Makes a token for one database.
    pub async fn create_token(&self, db: &str, new: NewToken) -> Result<Token> {
        let NewToken { branch, manage_prefix, read_only, role, ttl, max_ttl } = new;
        let body = json!({
            "branch": branch,
            "manage_prefix": manage_prefix,
            "read_only": read_only,
            "role": role,
            "ttl": ttl.map(format_millis),
            "max_ttl": max_ttl.map(format_millis),
        });
        self.post(&format!("{}/tokens", database_path(db)?), body).await
    }

    /// The database's tokens that are still good, oldest first.
    pub async fn list_tokens(&self, db: &str) -> Result<Vec<TokenInfo>> {
        Ok(self.get::<TokenList>(&format!("{}/tokens", database_path(db)?)).await?.tokens)
    }

    /// Revokes a token. On return no replica or gateway takes a request that has it.
    pub async fn revoke_token(&self, db: &str, id: &str) -> Result<()> {
        self.delete(&format!("{}/tokens/{}", database_path(db)?, parse_id(db, id)?)).await
    }

    /// Makes a token that may create and manage the databases under a prefix.
    pub async fn create_prefix_token(&self, new: NewPrefixToken) -> Result<Token> {
        let NewPrefixToken { prefix, template, ttl } = new;
        self.post("v1/tokens", json!({"prefix": prefix, "template": template, "ttl": ttl.map(format_millis)}))
            .await
    }

    /// Those that are still good, oldest first.
    pub async fn list_prefix_tokens(&self) -> Result<Vec<TokenInfo>> {
        Ok(self.get::<TokenList>("v1/tokens").await?.tokens)
    }

    /// Revokes one. The tokens and passwords that it has given out stay good.
    pub async fn revoke_prefix_token(&self, id: &str) -> Result<()> {
        self.delete(&format!("v1/tokens/{}", parse_id("the store", id)?)).await
    }
}
