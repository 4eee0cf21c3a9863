//! Making, listing and revoking tokens.

use dormouse_store::{BranchExt, StoreExt};

use super::Controller;
use crate::storage::TOKEN_CACHE_TTL;
use crate::{BranchRef, DatabaseName, Error, ErrorCode, NewToken, Result, Token, TokenInfo};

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
        let expires_at = new.ttl.map(|ttl| self.store().env().now().plus(ttl));
        let record = self.store().catalog().add_token(&main.db, scope, expires_at).await?;
        Ok(Token {
            token: self.storage().secret().await?.token(&main.db, record.id),
            info: TokenInfo::new(record),
        })
    }

    /// The database's tokens that are still good, oldest first.
    pub async fn list_tokens(&self, db: &str) -> Result<Vec<TokenInfo>> {
        let tokens = self.store().catalog().tokens(&db.parse()?).await?;
        let now = self.store().env().now();
        Ok(tokens.into_iter().filter(|token| !token.has_expired(now)).map(TokenInfo::new).collect())
    }

    /// Revokes a token. It takes two seconds, after which no replica or gateway takes a request that has it.
    ///
    /// PostgreSQL connections that were made with it are closed within two more.
    pub async fn revoke_token(&self, db: &str, id: &str) -> Result<()> {
        let db: DatabaseName = db.parse()?;
        let id = crate::token::parse_id(db.as_str(), id)?;
        let was_there = self.store().catalog().remove_token(&db, id).await?;
        if !was_there {
            return Err(Error::new(
                ErrorCode::NotFound,
                format!("{db} has no token {id}; it may be revoked or expired"),
            ));
        }
        tokio::time::sleep(TOKEN_CACHE_TTL).await;
        Ok(())
    }
}
