//! Checking scoped tokens, with the store alone.
//!
//! A token proves by itself that this store gave it out, so a wrong one costs no request. Its scope, and whether it
//! still stands, come from its database's list, which is read again while the token is in use.

use std::sync::Arc;

use async_trait::async_trait;
use dormouse_gateway::{Grant, Tokens};
use dormouse_link::Secret;
use dormouse_store::{Error as StoreError, Id, Store, TokenRecord};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::catalog::{Catalog, TOKENS_ARE_GOOD_FOR};
use crate::{BranchRef, DatabaseName, Error, ErrorCode, Result};

/// How many databases' lists are kept.
const KEPT: usize = 16_384;

pub(super) struct Keyring {
    pub catalog: Catalog,
    lists: quick_cache::sync::Cache<DatabaseName, Arc<List>>,
}

#[derive(Default)]
struct List {
    /// With the time from before it was asked for.
    known: Mutex<Option<(Instant, Vec<TokenRecord>)>>,
    /// Taken for a reading, so that there is one at a time. It has the last that failed, and when that ended.
    reading: Arc<tokio::sync::Mutex<Option<(Instant, Error)>>>,
}

impl List {
    /// The age of the last reading, and the token if that had it.
    fn find(&self, id: Id) -> Option<(Instant, Option<TokenRecord>)> {
        let known = self.known.lock();
        known.as_ref().map(|(at, tokens)| (*at, tokens.iter().find(|token| token.id == id).cloned()))
    }

    async fn read(&self, store: &Store, db: &DatabaseName) -> Result<Vec<TokenRecord>> {
        let asked = Instant::now();
        let tokens = match store.tokens(db).await {
            Err(StoreError::NoDatabase(_)) => Vec::new(),
            tokens => tokens?,
        };
        *self.known.lock() = Some((asked, tokens.clone()));
        Ok(tokens)
    }
}

impl Keyring {
    pub fn new(catalog: Catalog) -> Arc<Self> {
        Arc::new(Self { catalog, lists: quick_cache::sync::Cache::new(KEPT) })
    }

    fn list(&self, db: &DatabaseName) -> Arc<List> {
        let Ok(list) =
            self.lists.get_or_insert_with(db, || Ok::<_, std::convert::Infallible>(Arc::default()));
        list
    }

    /// All of a database's tokens, which a [check](Self::check) just after need not read again.
    #[cfg(feature = "postgres")]
    pub async fn read_now(&self, db: &DatabaseName) -> Result<Vec<TokenRecord>> {
        self.list(db).read(&self.catalog.store, db).await
    }

    /// If the store has to be asked, the record of `wanted` is read in the same round trip.
    pub async fn check(&self, token: &str, wanted: Option<BranchRef>) -> Result<Grant> {
        let refusal = |why: &str| {
            Error::new(
                ErrorCode::Unauthorized,
                format!("the token {why}; make another with `dormouse token create`"),
            )
        };
        let (db, id) = (self.catalog.secret().await?.read_token(token))
            .ok_or_else(|| refusal("is wrong, or is of another store"))?;
        let wanted = wanted.filter(|target| target.db == db);
        let record =
            self.find(&db, id, wanted).await?.ok_or_else(|| refusal("was revoked, or has expired"))?;
        if let Some(end) = record.expires_at.filter(|_| record.has_expired(self.catalog.store.env().now())) {
            return Err(refusal(&format!("expired at {end}")));
        }
        Ok(Grant::scoped(db, record.scope, token))
    }

    async fn find(
        &self,
        db: &DatabaseName,
        id: Id,
        wanted: Option<BranchRef>,
    ) -> Result<Option<TokenRecord>> {
        let (store, began) = (&self.catalog.store, Instant::now());
        let list = self.list(db);
        // That a token is absent may be old news: it may have been made since.
        let usable = || {
            list.find(id)
                .filter(|(at, token)| *at > began || (token.is_some() && at.elapsed() < TOKENS_ARE_GOOD_FOR))
        };
        if let Some((at, token)) = usable() {
            if at.elapsed() > TOKENS_ARE_GOOD_FOR * 3 / 4
                && let Ok(turn) = list.reading.clone().try_lock_owned()
            {
                // Ahead of time, so that a busy client never waits for it. A failure shows once one does.
                let (list, store, db) = (list.clone(), store.clone(), db.clone());
                tokio::spawn(async move { drop((list.read(&store, &db).await, turn)) });
            }
            return Ok(token);
        }
        let mut failure = list.reading.lock().await;
        if usable().is_none() {
            // Otherwise, in an outage, each that waits would take its own turn at failing.
            if let Some((_, error)) = failure.as_ref().filter(|(at, _)| *at > began) {
                return Err(error.clone());
            }
            let ahead =
                futures::future::OptionFuture::from(wanted.as_ref().map(|target| store.read_ahead(target)));
            let read = tokio::join!(list.read(store, db), ahead).0;
            read.inspect_err(|error| *failure = Some((Instant::now(), error.clone())))?;
        }
        Ok(list.find(id).and_then(|(_, token)| token))
    }
}

#[async_trait]
impl Tokens for Keyring {
    async fn look_up(&self, token: &str, wanted: Option<BranchRef>) -> Option<Result<Grant>> {
        if token.starts_with(Secret::TOKEN_PREFIX) { Some(self.check(token, wanted).await) } else { None }
    }

    async fn gave_out(&self, token: &str) -> bool {
        self.catalog.secret().await.is_ok_and(|secret| secret.read_token(token).is_some())
    }
}
