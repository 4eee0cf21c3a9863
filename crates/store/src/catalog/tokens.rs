//! The tokens that have not been revoked: those of one database, or with none those that manage databases by prefix.
//! Their secrets are not stored: each derives from the store's key.

use dormouse_core::{BranchName, DatabaseName, Error as Refusal, ErrorCode, Id, Scope, Timestamp, boxed};
use serde::{Deserialize, Serialize};

use crate::catalog::Catalog;
use crate::io::paths;
use crate::record::{Change, Document, MAX_TTL, ROLES, Stored, Unknown};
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

/// What the list of the tokens that are of no database has in place of a database's id.
const NO_DATABASE: Id = Id::from_bits(0);

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Tokens {
    /// Those of an earlier database of the same name count for nothing.
    pub database: Id,
    tokens: Vec<TokenRecord>,
    #[serde(flatten)]
    unknown: Unknown,
}

impl Document for Tokens {
    fn features(&self) -> Vec<&'static str> {
        let any = |has: fn(&Scope) -> bool| self.tokens.iter().any(|token| has(&token.scope));
        let roles = any(|scope| scope.role.is_some()).then_some(ROLES);
        roles.into_iter().chain(any(|scope| scope.max_ttl_ms.is_some()).then_some(MAX_TTL)).collect()
    }
}

impl Catalog {
    /// The database's tokens, oldest first, in one round trip. Some may have expired.
    #[boxed]
    pub async fn tokens(&self, db: Option<&DatabaseName>) -> Result<Vec<TokenRecord>> {
        let (database, stored) =
            tokio::try_join!(self.owner_of_tokens(db), self.records.load::<Tokens>(paths::tokens(db)))?;
        Ok(stored.value.filter(|all| all.database == database).map_or(Vec::new(), |all| all.tokens))
    }

    /// Whether any token is listed under this name, even for a database that is gone.
    #[boxed]
    pub async fn lists_tokens(&self, db: &DatabaseName) -> Result<bool> {
        Ok(self
            .records
            .load::<Tokens>(paths::tokens(Some(db)))
            .await?
            .value
            .is_some_and(|all| !all.tokens.is_empty()))
    }

    /// Stores a new token.
    #[boxed]
    pub async fn add_token(
        &self,
        db: Option<&DatabaseName>,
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
                let owner = db.map_or("the store", DatabaseName::as_str);
                let message = format!("{owner} has {MAX_TOKENS} tokens; revoke some, or give new ones a ttl");
                return Err(Refusal::new(ErrorCode::TooLarge, message));
            }
            tokens.push(token.clone());
            Ok(())
        };
        self.change_tokens(db, add).await.map(|()| token)
    }

    /// Removes a token, and says whether it was there.
    #[boxed]
    pub async fn remove_token(&self, db: Option<&DatabaseName>, id: Id) -> Result<bool> {
        let mut was_there = false;
        let remove = |tokens: &mut Vec<TokenRecord>| {
            was_there |= tokens.extract_if(.., |token| token.id == id).count() > 0;
            Ok(())
        };
        self.change_tokens(db, remove).await.map(|()| was_there)
    }

    /// Takes these branches from the tokens that are bound to them by name, and says whether there were any.
    #[boxed]
    pub async fn unbind_tokens(&self, db: &DatabaseName, branches: &[BranchName]) -> Result<bool> {
        let mut were_any = false;
        let unbind = |tokens: &mut Vec<TokenRecord>| {
            tokens.retain_mut(|TokenRecord { scope, .. }| {
                let was_bound = scope.branch.take_if(|name| branches.contains(name)).is_some();
                were_any |= was_bound;
                !was_bound || scope.manage_prefix.is_some()
            });
            Ok(())
        };
        self.change_tokens(Some(db), unbind).await.map(|()| were_any)
    }

    async fn owner_of_tokens(&self, db: Option<&DatabaseName>) -> Result<Id> {
        match db {
            Some(db) => self.live_database(db).await,
            None => Ok(NO_DATABASE),
        }
    }

    /// Those that have expired are dropped too.
    async fn change_tokens(
        &self,
        db: Option<&DatabaseName>,
        mut change: impl FnMut(&mut Vec<TokenRecord>) -> Result<(), Refusal>,
    ) -> Result<()> {
        // The tokens first: then they are of this database or an earlier one, and never of a later.
        let first = self.records.load::<Tokens>(paths::tokens(db)).await?;
        let database = self.owner_of_tokens(db).await?;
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
