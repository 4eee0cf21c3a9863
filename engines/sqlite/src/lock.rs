//! A branch's write lock: asynchronous, and first come, first served.
//!
//! A transaction that has only read may yet write, and can do so only if nobody has committed since its
//! snapshot. So it claims the lock *softly*: writers queue behind it, but not for long.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until, timeout_at};

/// How long a soft claim may sit unused, and how long a reader waits for any one writer.
const PATIENCE: Duration = Duration::from_millis(500);
/// How long a soft claim that is in use may keep others waiting.
const MAX_SOFT_CLAIM: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(crate) struct WriteLock {
    /// Held by the first in line. Tokio's mutex is fair.
    line: tokio::sync::Mutex<()>,
    state: Mutex<State>,
    /// Tells the first in line that the holder has changed or may be revoked sooner.
    changed: Notify,
}

#[derive(Default)]
struct State {
    holder: Option<Holder>,
    tickets: u64,
}

#[derive(Clone, Copy)]
struct Holder {
    ticket: u64,
    /// When it was granted, or last became hard or soft.
    since: Instant,
    grip: Grip,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Grip {
    Hard,
    Soft { unused_since: Option<Instant> },
}

const IN_USE: Grip = Grip::Soft { unused_since: None };

impl Holder {
    fn revocable_at(&self) -> Option<Instant> {
        let Grip::Soft { unused_since } = self.grip else { return None };
        let latest = self.since + MAX_SOFT_CLAIM;
        Some(unused_since.map_or(latest, |since| latest.min(since + PATIENCE)))
    }
}

impl WriteLock {
    /// Waits for the lock, which is then held until the claim is dropped.
    pub async fn hard(self: &Arc<Self>) -> Claim {
        self.acquire(Grip::Hard).await
    }

    /// Waits for a claim that can be revoked. Gives up behind a writer that takes long.
    pub async fn soft(self: &Arc<Self>) -> Option<Claim> {
        tokio::select! {
            biased;
            claim = self.acquire(IN_USE) => Some(claim),
            () = self.slow_writer() => None,
        }
    }

    async fn acquire(self: &Arc<Self>, grip: Grip) -> Claim {
        let _first = self.line.lock().await;
        loop {
            let changed = self.changed.notified();
            let revocable_at = {
                let (mut state, now) = (self.state.lock(), Instant::now());
                let revocable_at = state.holder.map_or(Some(now), |holder| holder.revocable_at());
                if revocable_at.is_some_and(|at| at <= now) {
                    state.tickets += 1;
                    state.holder = Some(Holder { ticket: state.tickets, since: now, grip });
                    return Claim { lock: self.clone(), ticket: state.tickets };
                }
                revocable_at
            };
            match revocable_at {
                Some(at) => drop(timeout_at(at, changed).await),
                None => changed.await,
            }
        }
    }

    async fn slow_writer(&self) {
        loop {
            let now = Instant::now();
            let writer = self.state.lock().holder.filter(|holder| holder.grip == Grip::Hard);
            let slow_at = writer.map_or(now, |writer| writer.since) + PATIENCE;
            if slow_at <= now {
                return;
            }
            sleep_until(slow_at).await;
        }
    }
}

/// A hold on the lock, until it is dropped or, while it is soft, revoked.
pub(crate) struct Claim {
    lock: Arc<WriteLock>,
    ticket: u64,
}

impl Claim {
    /// Makes it safe from being revoked. False if that has happened already.
    pub fn harden(&self) -> bool {
        self.update(|holder| {
            if holder.grip != Grip::Hard {
                (holder.grip, holder.since) = (Grip::Hard, Instant::now());
            }
        })
    }

    /// For a transaction that took the lock and then wrote nothing.
    pub fn soften(&self) {
        let mut was_hard = false;
        self.update(|holder| {
            was_hard = holder.grip == Grip::Hard;
            if was_hard {
                (holder.grip, holder.since) = (IN_USE, Instant::now());
            }
        });
        if was_hard {
            self.lock.changed.notify_waiters();
        }
    }

    /// Says whether a request of its transaction is under way.
    pub fn set_in_use(&self, in_use: bool) {
        self.update(|holder| {
            if let Grip::Soft { unused_since } = &mut holder.grip {
                *unused_since = (!in_use).then(Instant::now);
            }
        });
        if !in_use {
            self.lock.changed.notify_waiters();
        }
    }

    fn update(&self, change: impl FnOnce(&mut Holder)) -> bool {
        self.lock
            .state
            .lock()
            .holder
            .as_mut()
            .filter(|holder| holder.ticket == self.ticket)
            .map(change)
            .is_some()
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.lock.state.lock().holder.take_if(|holder| holder.ticket == self.ticket);
        self.lock.changed.notify_waiters();
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use tokio::time::sleep;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn writers_are_served_in_order() {
        let lock = Arc::new(WriteLock::default());
        let first = lock.hard().await;
        let (mut second, mut third) = (Box::pin(lock.hard()), Box::pin(lock.hard()));
        assert!((&mut second).now_or_never().is_none() && (&mut third).now_or_never().is_none());
        drop(first);
        assert!(lock.hard().now_or_never().is_none() && (&mut third).now_or_never().is_none());
        drop(second.await);
        assert!(third.now_or_never().is_some());
    }

    #[tokio::test(start_paused = true)]
    async fn a_soft_claim_is_revoked_once_unused_or_old_and_only_for_a_waiter() {
        let lock = Arc::new(WriteLock::default());
        for (in_use, expected) in [(false, PATIENCE), (true, MAX_SOFT_CLAIM)] {
            let (reader, start) = (lock.soft().await.unwrap(), Instant::now());
            reader.set_in_use(in_use);
            let writer = lock.hard().await;
            assert_eq!(start.elapsed(), expected);
            assert!(!reader.harden());
            drop(reader);
            assert!(writer.harden(), "the end of a revoked claim frees nothing");
        }
        let alone = lock.soft().await.unwrap();
        alone.set_in_use(false);
        sleep(MAX_SOFT_CLAIM * 2).await;
        assert!(alone.harden());
    }

    #[tokio::test(start_paused = true)]
    async fn a_reader_gives_up_behind_one_slow_writer_but_not_behind_many_quick_ones() {
        let lock = Arc::new(WriteLock::default());
        let (writer, start) = (lock.hard().await, Instant::now());
        assert!(lock.soft().await.is_none());
        assert_eq!(start.elapsed(), PATIENCE);
        drop(writer);
        let write = async || {
            let _claim = lock.hard().await;
            sleep(PATIENCE / 2).await;
        };
        let (.., reader) = futures::join!(write(), write(), write(), write(), lock.soft());
        assert!(reader.is_some());
    }
}
