//! A branch's limits. A client can change any setting of its own session, so each is also kept from outside.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use dormouse_core::postgres::fatal;
use dormouse_core::{Access, Error, ErrorCode, Result, format_duration, format_size};
use dormouse_store::SettingsExt;
use tokio::sync::watch;
use tokio::time::sleep;

use super::{Login, Session, Shared};

/// How often a size is measured, while there is a `max_size` and something is written.
const MEASURE_EVERY: Duration = Duration::from_millis(500);
/// So far past `max_size`, a client can no longer lift the default of read-only transactions.
const HARD_MARGIN: u64 = 256 << 20;
/// How long PostgreSQL's own `statement_timeout` gets to act first.
const GRACE: Duration = Duration::from_secs(1);
const SIZE: &str =
    "SELECT sum(pg_database_size(oid)) FROM pg_database WHERE datname NOT IN ('template0', 'template1')";

/// How far a connection is kept from writing. It is fixed when it connects.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Restriction {
    None,
    /// Its transactions are read-only unless it asks otherwise, as it must to free space.
    OverSize,
    /// From here on, the guard lets the connection change nothing.
    FarOverSize,
    ReadOnlyBranch,
    ReadOnlyToken,
}

/// One of a branch's `max_connections`.
pub(super) struct ConnectionPermit(Arc<AtomicUsize>);

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Shared {
    pub(super) fn take_permit(&self) -> Result<ConnectionPermit> {
        let others = self.connection_count.fetch_add(1, Ordering::Relaxed);
        let permit = ConnectionPermit(self.connection_count.clone());
        match self.context.settings.peek().tuning.max_connections {
            Some(most) if others >= most as usize => {
                let target = &self.context.target;
                let message =
                    format!("{target} is at its max_connections of {most}; close one, or raise that");
                Err(Error::new(ErrorCode::Overloaded, message))
            }
            _ => Ok(permit),
        }
    }

    /// The restriction that the branch puts on every connection now.
    pub(super) fn restriction(&self) -> Restriction {
        let tuning = &self.context.settings.peek().tuning;
        let size = self.size.borrow().unwrap_or(0);
        match tuning.max_size_bytes {
            _ if tuning.access == Access::ReadOnly => Restriction::ReadOnlyBranch,
            Some(most) if size > most.saturating_add(HARD_MARGIN) => Restriction::FarOverSize,
            Some(most) if size > most => Restriction::OverSize,
            _ => Restriction::None,
        }
    }

    /// The cause and the cure.
    pub(super) fn explain(&self, restriction: Restriction) -> String {
        let target = &self.context.target;
        let most = format_size(self.context.settings.peek().tuning.max_size_bytes.unwrap_or_default());
        match restriction {
            Restriction::None => format!("{target} takes writes again"),
            Restriction::OverSize => format!(
                "{target} is over its max_size of {most}; raise that, or SET default_transaction_read_only = off \
                 and drop or truncate tables"
            ),
            Restriction::FarOverSize => format!("{target} is far over its max_size of {most}; raise that"),
            Restriction::ReadOnlyBranch => {
                Access::ReadOnly.refusal(target).map(|it| it.to_string()).unwrap_or_default()
            }
            Restriction::ReadOnlyToken => "this token is read-only; use one that may write".to_owned(),
        }
    }

    /// Keeps `size` current for as long as there is a `max_size`. It never returns.
    pub(super) async fn keep_measuring(&self, mut durable: watch::Receiver<u64>) {
        let mut settings = self.context.settings.clone();
        loop {
            if settings.get().tuning.max_size_bytes.is_none() {
                self.size.send_if_modified(|size| size.take().is_some());
                settings.changed().await;
                continue;
            }
            durable.mark_unchanged();
            // A measurement that fails is made up for at the next write or heartbeat.
            let size = self.measure().await;
            self.size.send_modify(|known| *known = Some(size.or(*known).unwrap_or(0)));
            sleep(MEASURE_EVERY).await;
            tokio::select! {
                biased;
                Ok(()) = durable.changed() => {}
                () = settings.changed(), if size.is_none() => {}
                () = self.until_unlimited() => {}
            }
        }
    }

    async fn until_unlimited(&self) {
        let mut settings = self.context.settings.clone();
        while settings.get().tuning.max_size_bytes.is_some() {
            settings.changed().await;
        }
    }

    /// Waits until the size is known, if it matters.
    pub(super) async fn measured(&self) {
        let mut size = self.size.subscribe();
        tokio::select! {
            biased;
            () = self.until_unlimited() => {}
            _ = size.wait_for(Option::is_some) => {}
        }
    }

    /// Waits until the connection must end, and gives the final message for its client.
    pub(super) async fn until_over_limit(&self, session: &Session) -> Vec<u8> {
        let mut settings = self.context.settings.clone();
        let mut size = self.size.subscribe();
        let first_limit = settings.peek().tuning.max_size_bytes;
        loop {
            let current = settings.get();
            let Login { role, rotations } = &session.login;
            if rotations.is_some_and(|then| current.passwords().is_rotated_since(role, then)) {
                return fatal(
                    "28P01",
                    &format!("the password of {role:?} was rotated; connect with the new one"),
                );
            }
            let timeout = current.tuning.statement_timeout_ms.map(Duration::from_millis);
            let (running_since, is_idle) = {
                let state = session.state.lock();
                let running_since = state.tracker.has_pending_request().then_some(state.statement_began);
                (running_since, state.work.is_none())
            };
            let restriction = if session.restriction == Restriction::ReadOnlyToken {
                session.restriction
            } else {
                self.restriction()
            };
            // A connection that has just freed space can write already, so it need not connect again.
            let has_shrunk = session.restriction == Restriction::OverSize
                && settings.peek().tuning.max_size_bytes == first_limit;
            let is_lifted = restriction < session.restriction && is_idle && !has_shrunk;
            if restriction > session.restriction || is_lifted {
                let state = if matches!(restriction, Restriction::OverSize | Restriction::FarOverSize) {
                    "53100"
                } else {
                    "57P01"
                };
                return fatal(state, &format!("connect again: {}", self.explain(restriction)));
            }
            let running_for = running_since.map_or(Duration::ZERO, |since| since.elapsed());
            let left = timeout.map(|limit| (limit + GRACE).saturating_sub(running_for));
            if let (Some(Duration::ZERO), Some(limit)) = (left, timeout) {
                let message = format!(
                    "the statement ran for more than {}, so its connection was closed; make it do less, or raise \
                     statement_timeout",
                    format_duration(limit)
                );
                return fatal("57014", &message);
            }
            tokio::select! {
                biased;
                () = settings.changed() => {}
                _ = size.changed() => {}
                () = sleep(left.unwrap_or_default()), if left.is_some() => {}
            }
        }
    }

    async fn measure(&self) -> Option<u64> {
        self.server.admin().await.ok()?.column(SIZE).await.ok()?.pop()?.parse().ok()
    }
}
