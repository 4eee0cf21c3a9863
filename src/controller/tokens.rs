//! Making, listing and revoking tokens.

use std::time::Duration;

use dormouse_store::{BranchExt, StoreExt};

use super::Controller;
use crate::storage::TOKEN_CACHE_TTL;
use crate::{
    BranchRef, DatabaseName, Error, ErrorCode, NewPrefixToken, NewToken, Result, Scope, Token, TokenInfo,
};

impl Controller {
    /// Makes a token for one database. Every replica and gateway of the store takes it at once.
    ///
    /// ```
    /// # #[cfg(feature = "sqlite")]
    /// # tokio_test::block_on(async {
    /// # let controller = dormouse::Controller::builder("memory://").build().await?;
    /// # controller.create_database("shop").await?;
    /// let made = controller.create_token("shop", dormouse::NewToken::default().read_only()).await?;
    /// assert_eq!(controller.list_tokens("shop").await?, [made.info]);
    /// # Ok::<(), dormouse::Error>(())
    /// # }).unwrap();
    /// ```
    pub async fn create_token(&self, db: &str, new: NewToken) -> Result<Token> {
        let main = BranchRef::main(db.parse()?);
        let scope = new.scope()?;
        let target = scope.branch.clone().map_or(main.clone(), |name| main.sibling(name));
        let branch = self.store().find(&target).await?;
        if scope.read_only {
            self.storage().require(&branch.record().engine, "read-only", |can| can.limits)?;
        }
        if scope.role.is_some() && branch.record().engine != "postgres" {
            return Err(Error::invalid(format!(
                "{db} is no PostgreSQL database, so it has no roles; leave the role out"
            )));
        }
        self.add_token(Some(&main.db), scope, new.ttl).await
    }

    /// Makes a token that may create and manage the databases under a prefix, so that a sign-up service needs no admin token.
    pub async fn create_prefix_token(&self, new: NewPrefixToken) -> Result<Token> {
        let scope = new.scope()?;
        if let Some(template) = &scope.template {
            self.store().find(&template.parse()?).await?;
        }
        self.add_token(None, scope, new.ttl).await
    }

    async fn add_token(
        &self,
        db: Option<&DatabaseName>,
        scope: Scope,
        ttl: Option<Duration>,
    ) -> Result<Token> {
        let expires_at = ttl.map(|ttl| self.store().env().now().plus(ttl));
        let record = self.store().catalog().add_token(db, scope, expires_at).await?;
        Ok(Token { token: self.storage().secret().await?.token(db, record.id), info: TokenInfo::new(record) })
    }

    /// The database's tokens that are still good, oldest first.
    pub async fn list_tokens(&self, db: &str) -> Result<Vec<TokenInfo>> {
        self.good_tokens(Some(&db.parse()?)).await
    }

    /// The same for the tokens that manage databases by prefix.
    pub async fn list_prefix_tokens(&self) -> Result<Vec<TokenInfo>> {
        self.good_tokens(None).await
    }

    async fn good_tokens(&self, db: Option<&DatabaseName>) -> Result<Vec<TokenInfo>> {
        let tokens = self.store().catalog().tokens(db).await?;
        let now = self.store().env().now();
        Ok(tokens.into_iter().filter(|token| !token.has_expired(now)).map(TokenInfo::new).collect())
    }

    /// Revokes a token. It takes two seconds, after which no replica or gateway takes a request that has it.
    ///
    /// PostgreSQL connections that were made with it are closed within two more.
    pub async fn revoke_token(&self, db: &str, id: &str) -> Result<()> {
        self.remove_token(Some(&db.parse()?), id).await
    }

    /// The same for a token that manages databases by prefix. The tokens and passwords that it has given out stay good.
    pub async fn revoke_prefix_token(&self, id: &str) -> Result<()> {
        self.remove_token(None, id).await
    }

    async fn remove_token(&self, db: Option<&DatabaseName>, id: &str) -> Result<()> {
        let owner = db.map_or("the store", DatabaseName::as_str);
        let id = crate::token::parse_id(owner, id)?;
        if !self.store().catalog().remove_token(db, id).await? {
            let message = format!("{owner} has no token {id}; it may be revoked or expired");
            return Err(Error::new(ErrorCode::NotFound, message));
        }
        tokio::time::sleep(TOKEN_CACHE_TTL).await;
        Ok(())
    }
}
