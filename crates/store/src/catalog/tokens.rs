//! The tokens of one database that have not been revoked. Their secrets are not stored: each derives from the store's key.

use dormouse_core::{DatabaseName, Error as Refusal, ErrorCode, Id, Scope, Timestamp, boxed};
use serde::{Deserialize, Serialize};

use crate::catalog::Catalog;
use crate::io::paths;
use crate::record::{Change, Document, ROLES, Stored, Unknown};
use crate::{Error, Result};

/// A gateway reads them all at once, and a PostgreSQL login tries each.
const MAX_TOKENS: usize = 1000;

/// One token.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TokenRecord {
    /// Its public name.
    pub id: Id,
    /// What it is good for.
    pub scope: Scope,
    /// When it was made.
    pub created_at: Timestamp,
    /// When it runs out.
    pub expires_at: Option<Timestamp>,
    #[serde(flatten)]
    unknown: Unknown,
}

impl TokenRecord {
    /// Whether it has run out by `now`.
    pub fn has_expired(&self, now: Timestamp) -> bool {
        self.expires_at.is_some_and(|end| end <= now)
    }
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Tokens {
    /// Those of an earlier database of the same name count for nothing.
    database: Id,
    tokens: Vec<TokenRecord>,
    #[serde(flatten)]
    unknown: Unknown,
}

impl Document for Tokens {
    fn features(&self) -> Vec<&'static str> {
        Vec::from_iter(self.tokens.iter().any(|token| token.scope.role.is_some()).then_some(ROLES))
    }
}

impl Catalog {
    /// The database's tokens, oldest first, in one round trip. Some may have expired.
    #[boxed]
    pub async fn tokens(&self, db: &DatabaseName) -> Result<Vec<TokenRecord>> {
        let (database, stored) =
            tokio::try_join!(self.live_database(db), self.records.load::<Tokens>(paths::tokens(db)))?;
        Ok(stored.value.filter(|all| all.database == database).map_or(Vec::new(), |all| all.tokens))
    }

    /// Whether any token is listed under this name, even for a database that is gone.
    #[boxed]
    pub async fn lists_tokens(&self, db: &DatabaseName) -> Result<bool> {
        Ok(self
            .records
            .load::<Tokens>(paths::tokens(db))
            .await?
            .value
            .is_some_and(|all| !all.tokens.is_empty()))
    }

    /// Stores a new token.
    #[boxed]
    pub async fn add_token(
        &self,
        db: &DatabaseName,
        scope: Scope,
        expires_at: Option<Timestamp>,
    ) -> Result<TokenRecord> {
        let id = self.env.id();
        let created_at = self.env.now();
        let token = TokenRecord { id, scope, created_at, expires_at, unknown: Unknown::new() };
        let add = |tokens: &mut Vec<TokenRecord>| {
            if tokens.iter().any(|known| known.id == id) {
                return Ok(());
            }
            if tokens.len() >= MAX_TOKENS {
                let message = format!("{db} has {MAX_TOKENS} tokens; revoke some, or give new ones a ttl");
                return Err(Refusal::new(ErrorCode::TooLarge, message));
            }
            tokens.push(token.clone());
            Ok(())
        };
        self.change_tokens(db, add).await.map(|()| token)
    }

    /// Removes a token, and says whether it was there.
    #[boxed]
    pub async fn remove_token(&self, db: &DatabaseName, id: Id) -> Result<bool> {
        let mut was_there = false;
        let remove = |tokens: &mut Vec<TokenRecord>| {
            was_there |= tokens.extract_if(.., |token| token.id == id).count() > 0;
            Ok(())
        };
        self.change_tokens(db, remove).await.map(|()| was_there)
    }

    /// Those that have expired are dropped too.
    async fn change_tokens(
        &self,
        db: &DatabaseName,
        mut change: impl FnMut(&mut Vec<TokenRecord>) -> Result<(), Refusal>,
    ) -> Result<()> {
        // The tokens first: then they are of this database or an earlier one, and never of a later.
        let first = self.records.load::<Tokens>(paths::tokens(db)).await?;
        let database = self.live_database(db).await?;
        let earlier = first.value.as_ref().map(|all| all.database);
        let now = self.env.now();
        let apply = |stored: &Stored<Tokens>| {
            let old = match &stored.value {
                Some(all) if all.database == database => all.clone(),
                Some(all) if Some(all.database) != earlier => {
                    return Err(Error::Contended(stored.key.to_string()));
                }
                _ => Tokens { database, tokens: Vec::new(), unknown: Unknown::new() },
            };
            let mut new = old.clone();
            new.tokens.retain(|token| !token.has_expired(now));
            change(&mut new.tokens)?;
            Ok(if new == old { Change::Keep } else { Change::Set(new) })
        };
        self.records.update(first, apply).await.map(drop)
    }
}
