//! Checking scoped tokens, with the store alone.
//!
//! A token proves by itself that this store gave it out, so a wrong one costs no request. Its scope, and whether it
//! still stands, come from its database's list, which is read again while the token is in use.

use std::sync::Arc;

use async_trait::async_trait;
use dormouse_core::Id;
use dormouse_gateway::{Grant, Tokens};
use dormouse_link::Secret;
use dormouse_store::{Error as StoreError, Store, StoreExt, TokenRecord};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::storage::{Storage, TOKEN_CACHE_TTL};
use crate::{BranchRef, DatabaseName, Error, ErrorCode, Result};

/// How many databases' lists are kept.
const MAX_CACHED_LISTS: usize = 16_384;

pub(super) struct TokenChecker {
    pub storage: Storage,
    lists: quick_cache::sync::Cache<Option<DatabaseName>, Arc<CachedList>>,
}

#[derive(Default)]
struct CachedList {
    /// The last read that succeeded.
    latest: Mutex<Option<ListRead>>,
    /// Held during a read, so that there is one at a time. It has the last read that failed.
    read_lock: Arc<tokio::sync::Mutex<Option<FailedRead>>>,
}

struct ListRead {
    /// From before the request was sent, so that the list is no older than this.
    asked_at: Instant,
    tokens: Vec<TokenRecord>,
}

struct FailedRead {
    ended_at: Instant,
    error: Error,
}

impl CachedList {
    /// When the list was last asked for, and the token if the list had it.
    fn find(&self, id: Id) -> Option<(Instant, Option<TokenRecord>)> {
        let latest = self.latest.lock();
        let read = latest.as_ref()?;
        Some((read.asked_at, read.tokens.iter().find(|token| token.id == id).cloned()))
    }

    async fn read(&self, store: &Store, db: Option<&DatabaseName>) -> Result<Vec<TokenRecord>> {
        let asked_at = Instant::now();
        let tokens = match store.catalog().tokens(db).await {
            Err(StoreError::NoDatabase(_)) => Vec::new(),
            tokens => tokens?,
        };
        *self.latest.lock() = Some(ListRead { asked_at, tokens: tokens.clone() });
        Ok(tokens)
    }
}

impl TokenChecker {
    pub fn new(storage: Storage) -> Arc<Self> {
        Arc::new(Self { storage, lists: quick_cache::sync::Cache::new(MAX_CACHED_LISTS) })
    }

    fn list(&self, db: Option<&DatabaseName>) -> Arc<CachedList> {
        let Ok(list) =
            self.lists.get_or_insert_with(&db.cloned(), || Ok::<_, std::convert::Infallible>(Arc::default()));
        list
    }

    /// All of a database's tokens, which a [check](Self::check) just after need not read again.
    #[cfg(feature = "postgres")]
    pub async fn read_now(&self, db: &DatabaseName) -> Result<Vec<TokenRecord>> {
        self.list(Some(db)).read(&self.storage.store, Some(db)).await
    }

    /// If the store has to be asked, the record of `wanted` is read in the same round trip.
    pub async fn check(&self, token: &str, wanted: Option<BranchRef>) -> Result<Grant> {
        let refusal =
            |why: &str| Error::new(ErrorCode::Unauthorized, format!("the token {why}; create another token"));
        let secret = self.storage.secret().await?;
        let (db, id) = secret.read_token(token).ok_or_else(|| refusal("is wrong, or is of another store"))?;
        let wanted = wanted.filter(|target| Some(&target.db) == db.as_ref());
        let record = self
            .find(db.as_ref(), id, wanted)
            .await?
            .ok_or_else(|| refusal("was revoked, or has expired"))?;
        if let Some(end) = record.expires_at.filter(|_| record.has_expired(self.storage.store.env().now())) {
            return Err(refusal(&format!("expired at {end}")));
        }
        Ok(Grant::scoped(db, record.scope, token))
    }

    async fn find(
        &self,
        db: Option<&DatabaseName>,
        id: Id,
        wanted: Option<BranchRef>,
    ) -> Result<Option<TokenRecord>> {
        let store = &self.storage.store;
        let began = Instant::now();
        let list = self.list(db);
        // That a token is absent may be old news: it may have been made since.
        let usable = || {
            list.find(id)
                .filter(|(at, token)| *at > began || (token.is_some() && at.elapsed() < TOKEN_CACHE_TTL))
        };
        if let Some((at, token)) = usable() {
            if at.elapsed() > TOKEN_CACHE_TTL * 3 / 4
                && let Ok(guard) = list.read_lock.clone().try_lock_owned()
            {
                // The list is read again early, so that a busy client never waits. A failure shows once a client does wait.
                let list = list.clone();
                let store = store.clone();
                let db = db.cloned();
                tokio::spawn(async move {
                    let _ = list.read(&store, db.as_ref()).await;
                    drop(guard);
                });
            }
            return Ok(token);
        }
        let mut failure = list.read_lock.lock().await;
        if usable().is_none() {
            // Otherwise, in an outage, each waiter would make a request of its own and fail in turn.
            if let Some(failed) = failure.as_ref().filter(|failed| failed.ended_at > began) {
                return Err(failed.error.clone());
            }
            let ahead = futures::future::OptionFuture::from(
                wanted.as_ref().map(|target| store.catalog().read_ahead(target)),
            );
            let (read, _) = tokio::join!(list.read(store, db), ahead);
            if let Err(error) = read {
                *failure = Some(FailedRead { ended_at: Instant::now(), error: error.clone() });
                return Err(error);
            }
        }
        Ok(list.find(id).and_then(|(_, token)| token))
    }
}

#[async_trait]
impl Tokens for TokenChecker {
    async fn look_up(&self, token: &str, wanted: Option<BranchRef>) -> Option<Result<Grant>> {
        if token.starts_with(Secret::TOKEN_PREFIX) { Some(self.check(token, wanted).await) } else { None }
    }

    async fn gave_out(&self, token: &str) -> bool {
        self.storage.secret().await.is_ok_and(|secret| secret.read_token(token).is_some())
    }
}
