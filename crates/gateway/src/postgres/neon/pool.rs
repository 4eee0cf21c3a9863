//! Keeps logins and server connections from one HTTP request to the next.
//!
//! A connection is used again only for the same login, after `DISCARD ALL`, and only if the server's guard then finds
//! nothing in the session that a new one would lack.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use dormouse_core::postgres::{MIGRATING, frame};
use dormouse_core::{BranchRef, Result};
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout};

use super::request::Credentials;
use crate::postgres::Shared;
use crate::postgres::login::{self, Login};
use crate::postgres::password::Proof;
use crate::postgres::relay::send;
use crate::postgres::server::Server;

/// How long a password that was right is taken without another look at the store.
const LOGIN_TTL: Duration = Duration::from_secs(2);
const MAX_LOGINS: usize = 4096;
/// An idle connection has one of its server's few slots, and would make `DROP DATABASE` wait.
const MAX_IDLE_TIME: Duration = Duration::from_secs(3);
const MAX_IDLE_PER_LOGIN: usize = 8;
/// So a change to the defaults of a role or a database reaches every request within this time.
const MAX_AGE: Duration = Duration::from_secs(60);
const MAX_MESSAGE_BYTES: usize = 64 << 10;

/// The branch, and all that its writer was told at the start.
type Key = (BranchRef, Vec<(String, String)>);
/// Asks the task that watches an idle connection for it.
type Claim = oneshot::Sender<oneshot::Sender<Pooled>>;

pub(crate) struct Pool {
    logins: quick_cache::sync::Cache<Credentials, (Instant, Login)>,
    idle: Mutex<HashMap<Key, Vec<Claim>>>,
}

pub(super) struct Pooled {
    pub server: Server,
    /// That of its last ReadyForQuery. None in the middle of a request.
    pub status: Option<u8>,
    opened: Instant,
}

impl Default for Pool {
    fn default() -> Self {
        Self { logins: quick_cache::sync::Cache::new(MAX_LOGINS), idle: Mutex::default() }
    }
}

impl Pool {
    pub(super) async fn log_in(&self, port: &Shared, credentials: &Credentials) -> Result<Login> {
        if let Some((_, login)) = self.logins.get(credentials).filter(|(at, _)| at.elapsed() < LOGIN_TTL) {
            if let Some(token) = &login.token {
                port.accounts.confirm(token).await?;
            }
            return Ok(login);
        }
        let asked_at = Instant::now();
        let login =
            login::log_in(port, Proof::Password(&credentials.password), credentials.parameters.clone())
                .await?;
        self.logins.insert(credentials.clone(), (asked_at, login.clone()));
        Ok(login)
    }

    pub(super) fn forget(&self, credentials: &Credentials) {
        self.logins.remove(credentials);
    }

    /// An idle connection, or else a new one, which wakes the branch.
    pub(super) async fn connect(&self, port: &Shared, login: &Login) -> Result<Pooled> {
        let key = (login.target.clone(), login.parameters.clone());
        let next = || self.idle.lock().get_mut(&key)?.pop();
        while let Some(claim) = next() {
            let (give, take) = oneshot::channel();
            let _ = claim.send(give);
            if let Ok(pooled) = take.await {
                return Ok(pooled);
            }
        }
        let server = Box::pin(Server::connect(port, &login.target, &login.parameters, None)).await?;
        Ok(Pooled { server, status: Some(b'I'), opened: Instant::now() })
    }

    /// Cleans the connection while its answer is on its way, and keeps it until it is claimed or its server speaks.
    pub(super) fn put_back(&self, port: &Arc<Shared>, login: &Login, mut pooled: Pooled) {
        if pooled.status.is_none() || pooled.opened.elapsed() > MAX_AGE {
            return;
        }
        let key = (login.target.clone(), login.parameters.clone());
        let (claim, claimed) = oneshot::channel();
        {
            let mut idle = self.idle.lock();
            let claims = idle.entry(key.clone()).or_default();
            if claims.len() >= MAX_IDLE_PER_LOGIN {
                return;
            }
            // Those that are clean already are claimed first.
            claims.insert(0, claim);
        }
        let port = port.clone();
        tokio::spawn(async move {
            let keep = async {
                pooled.clean().await?;
                let give = tokio::select! {
                    biased;
                    _ = pooled.server.reader.message(MAX_MESSAGE_BYTES) => None,
                    give = claimed => give.ok(),
                };
                give?.send(pooled).ok()
            };
            let _ = timeout(MAX_IDLE_TIME, port.closing.run_until_cancelled(keep)).await;
            let mut idle = port.pool.idle.lock();
            if let Some(claims) = idle.get_mut(&key) {
                claims.retain(|claim| !claim.is_closed());
                if claims.is_empty() {
                    idle.remove(&key);
                }
            }
        });
    }
}

impl Pooled {
    /// None unless the session is then like a new one.
    async fn clean(&mut self) -> Option<()> {
        let rollback = (self.status != Some(b'I')).then_some("ROLLBACK");
        let statements: Vec<_> =
            rollback.into_iter().chain(["DISCARD ALL", "SHOW dormouse.session_is_fresh"]).collect();
        let messages: Vec<_> =
            statements.iter().flat_map(|sql| frame(b'Q', &[sql.as_bytes(), &[0]])).collect();
        send(&mut self.server.writer, &messages).await.ok()?;
        let (mut answered, mut is_fresh) = (0, false);
        while answered < statements.len() {
            match self.server.reader.message(MAX_MESSAGE_BYTES).await.ok()? {
                (b'Z', _) => answered += 1,
                (b'D', row) => is_fresh = row.ends_with(b"on"),
                (tag, _) if tag == b'E' || tag == MIGRATING[0] => return None,
                _ => {}
            }
        }
        is_fresh.then_some(())
    }
}
