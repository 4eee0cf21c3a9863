//! When the lease is renewed, and what comes of each write of the record. One write is in flight at a time, and
//! the last is the release.

use std::time::Duration;

use dormouse_core::{Count, Error, ErrorCode, Result};
use dormouse_store::{HeldLease, StoreExt};

use super::actor::{Internal, LeaseMsg, LeaseOptions, LeaseState, Write};
use super::status::LeaseStatus;
use crate::errors::lease_ran_out;

/// Early publications are at least this far apart, and at least [`PUBLISH_GAP_ROUND_TRIPS`] round trips.
/// A branch can only be made while its parent's layers stand still, and some stores take only one write
/// a second to a key.
const PUBLISH_GAP: Duration = Duration::from_secs(1);
const PUBLISH_GAP_ROUND_TRIPS: u32 = 16;
/// The longest wait before a failed write is tried again.
const RETRY_AFTER: Duration = Duration::from_millis(200);

impl LeaseState {
    /// Ends a lease that has run out, starts the write that is due, and sets the timer for what is due next.
    pub(super) fn advance(&mut self) {
        let now = self.now();
        if self.lease.as_ref().is_some_and(|lease| now >= lease.valid_until()) {
            let cause = lease_ran_out(&self.options.target, self.last_error());
            self.end(LeaseStatus::Lost(cause));
        }
        if let Some(timer) = self.timer.take() {
            timer.abort();
        }
        let Some(lease) = self.lease.clone() else { return self.answer_without_lease() };

        let due = self.next_write_at(&lease, now);
        if self.writing.is_none() && due <= now {
            self.write(&lease, now);
        }
        let next = if self.writing.is_some() { lease.valid_until() } else { due.min(lease.valid_until()) };
        self.timer = Some(self.tasks.after(next - now, Internal::Tick.into()));
    }

    fn next_write_at(&self, lease: &HeldLease, now: Duration) -> Duration {
        let timing = self.options.timing;
        let is_failing = self.last_error().is_some();
        match &self.releasing {
            Some(_) if !is_failing => now,
            None if !is_failing && self.waiting.is_empty() => {
                let renewed_at = lease.valid_until() - timing.lease_ttl();
                renewed_at + timing.heartbeat_interval()
            }
            _ => self.not_before,
        }
    }

    /// Starts a renewal, or the release if that has been asked for.
    fn write(&mut self, lease: &HeldLease, now: Duration) {
        let lease = lease.clone();
        let publication = (self.publisher)();
        let closed = self.releasing.as_ref().map(|release| release.closed);
        // Only those who wait already may be answered by this write: it can miss what a later caller has changed.
        let waiting = std::mem::take(&mut self.waiting);
        self.writing = Some(Write { sent: now, is_release: closed.is_some(), waiting });
        // One request that hangs must leave time for others.
        let write = within(self.options.timing.lease_ttl() / 3, async move {
            match closed {
                Some(closed) => lease.release(publication.as_ref(), closed).await.map(|()| None),
                None => lease.renew(publication.as_ref()).await.map(|renewed| Some(Box::new(renewed))),
            }
        });
        let unmark = self.update_awake_mark(closed);
        self.tasks.spawn(async move {
            let (written, ()) = futures::join!(write, unmark);
            LeaseMsg::from(Internal::Written(written))
        });
    }

    /// Takes the result of the write in flight: the renewed lease, or none after a release.
    pub(super) fn written(&mut self, result: Result<Option<Box<HeldLease>>>) {
        let Some(Write { sent, is_release, waiting }) = self.writing.take() else { return };
        let now = self.now();
        let heartbeat = self.options.timing.heartbeat_interval();
        if !is_release {
            let count = if result.is_ok() { Count::Renewals } else { Count::FailedRenewals };
            self.options.store.env().metrics().count(count);
        }
        let is_in_time = self.lease.as_ref().is_some_and(|lease| now < lease.valid_until());
        let is_only_try = is_release && self.releasing.as_ref().is_some_and(|release| !release.closed);
        match result {
            Ok(Some(renewed)) if is_in_time => {
                let round_trip = now - sent;
                self.not_before = sent + PUBLISH_GAP.max(round_trip * PUBLISH_GAP_ROUND_TRIPS).min(heartbeat);
                // Before the replies, so that whoever asked for the renewal finds its settings in the status.
                self.hold(*renewed);
                for reply in waiting {
                    let _ = reply.send(Ok(()));
                }
                return;
            }
            // A renewal that comes late does not revive the lease: reads may have been refused already.
            Ok(Some(_)) => {}
            Ok(None) => self.end(LeaseStatus::Released),
            Err(error) if error.code() != ErrorCode::Unavailable || is_only_try => {
                self.end(LeaseStatus::Lost(error));
            }
            Err(error) => {
                tracing::warn!(target = %self.options.target, %error, "the lease was not renewed");
                self.not_before = now + RETRY_AFTER.min(heartbeat / 2);
                self.status.send_modify(|status| {
                    if let LeaseStatus::Held { last_error, .. } = status {
                        *last_error = Some(error);
                    }
                });
            }
        }
        self.waiting.extend(waiting);
    }

    /// Stores the awake mark beside the first renewal. The future removes it, beside a release that is `closed`.
    /// Neither has to succeed.
    fn update_awake_mark(&mut self, closed: Option<bool>) -> impl Future<Output = ()> + use<> {
        let LeaseOptions { store, target, timing, .. } = self.options.clone();
        if closed.is_none() && self.mark.is_none() {
            let mark = store.cluster().new_mark(&target);
            self.mark = Some(mark.clone());
            let store = store.clone();
            self.tasks.spawn(async move {
                let _ = store.cluster().mark(&mark).await;
                None
            });
        }
        let to_remove = if closed == Some(true) { self.mark.take() } else { None };
        async move {
            if let Some(mark) = to_remove {
                let _ = within(timing.heartbeat_interval() / 2, store.cluster().unmark(&mark)).await;
            }
        }
    }

    /// Why the last renewal failed, if it did.
    fn last_error(&self) -> Option<Error> {
        match &*self.status.borrow() {
            LeaseStatus::Held { last_error, .. } => last_error.clone(),
            _ => None,
        }
    }
}

/// Runs a request to the store, which fails as unavailable after `limit`.
pub(super) async fn within<T>(
    limit: Duration,
    request: impl Future<Output = dormouse_store::Result<T>>,
) -> Result<T> {
    let late = |_| {
        let limit = dormouse_core::format_duration(limit);
        Error::new(
            ErrorCode::Unavailable,
            format!("the store did not take a write within {limit}; check that it is up and has space"),
        )
    };
    Ok(tokio::time::timeout(limit, request).await.map_err(late)??)
}
