//! Making, listing and revoking tokens.

use super::Controller;
use crate::catalog::TOKENS_ARE_GOOD_FOR;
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
        let (main, scope) = (BranchRef::main(db.parse()?), new.scope()?);
        let branch =
            self.store().find(&scope.branch.clone().map_or(main.clone(), |name| main.sibling(name))).await?;
        if scope.read_only {
            self.catalog().require(&branch.record().engine, "read-only", |can| can.limits)?;
        }
        if scope.role.is_some() && branch.record().engine != "postgres" {
            return Err(Error::invalid(format!(
                "{db} is no PostgreSQL database, so it has no roles; leave the role out"
            )));
        }
        let expires_at = new.ttl.map(|ttl| self.store().env().now().plus(ttl));
        let record = self.store().add_token(&main.db, scope, expires_at).await?;
        Ok(Token {
            token: self.catalog().secret().await?.token(&main.db, record.id),
            info: TokenInfo::new(record),
        })
    }

    /// The database's tokens that are still good, oldest first.
    pub async fn list_tokens(&self, db: &str) -> Result<Vec<TokenInfo>> {
        let (tokens, now) = (self.store().tokens(&db.parse()?).await?, self.store().env().now());
        Ok(tokens.into_iter().filter(|token| !token.has_expired(now)).map(TokenInfo::new).collect())
    }

    /// Revokes a token. It takes two seconds, after which no replica or gateway takes a request that has it.
    ///
    /// PostgreSQL connections that were made with it are closed within two more.
    pub async fn revoke_token(&self, db: &str, id: &str) -> Result<()> {
        let db: DatabaseName = db.parse()?;
        let id = crate::token::parse_id(db.as_str(), id)?;
        let was_there = self.store().remove_token(&db, id).await?;
        if !was_there {
            return Err(Error::new(
                ErrorCode::NotFound,
                format!("{db} has no token {id}; it may be revoked or expired"),
            ));
        }
        tokio::time::sleep(TOKENS_ARE_GOOD_FOR).await;
        Ok(())
    }
}
