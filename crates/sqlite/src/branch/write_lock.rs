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
const SOFT_CLAIM_IDLE_TIMEOUT: Duration = Duration::from_millis(500);
/// How long a soft claim that is in use may keep others waiting.
const MAX_SOFT_CLAIM: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(crate) struct WriteLock {
    /// Held by the first waiter. Tokio's mutex is fair.
    queue: tokio::sync::Mutex<()>,
    state: Mutex<State>,
    /// Tells the first waiter that the holder has changed or may be revoked sooner.
    changed: Notify,
}

#[derive(Default)]
struct State {
    holder: Option<Holder>,
    last_claim_id: u64,
}

#[derive(Clone, Copy)]
struct Holder {
    claim_id: u64,
    /// When it was granted, or last became hard or soft.
    since: Instant,
    mode: LockMode,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum LockMode {
    Hard,
    Soft { unused_since: Option<Instant> },
}

const IN_USE: LockMode = LockMode::Soft { unused_since: None };

impl Holder {
    fn revocable_at(&self) -> Option<Instant> {
        let LockMode::Soft { unused_since } = self.mode else { return None };
        let latest = self.since + MAX_SOFT_CLAIM;
        Some(unused_since.map_or(latest, |since| latest.min(since + SOFT_CLAIM_IDLE_TIMEOUT)))
    }
}

impl WriteLock {
    /// Waits for the lock, which is then held until the claim is dropped.
    pub async fn hard(self: &Arc<Self>) -> Claim {
        self.acquire(LockMode::Hard).await
    }

    /// Waits for a claim that can be revoked. Gives up behind a writer that takes long.
    pub async fn soft(self: &Arc<Self>) -> Option<Claim> {
        tokio::select! {
            biased;
            claim = self.acquire(IN_USE) => Some(claim),
            () = self.slow_writer() => None,
        }
    }

    async fn acquire(self: &Arc<Self>, mode: LockMode) -> Claim {
        let _first = self.queue.lock().await;
        loop {
            let changed = self.changed.notified();
            let revocable_at = {
                let mut state = self.state.lock();
                let now = Instant::now();
                let revocable_at = state.holder.map_or(Some(now), |holder| holder.revocable_at());
                if revocable_at.is_some_and(|at| at <= now) {
                    state.last_claim_id += 1;
                    state.holder = Some(Holder { claim_id: state.last_claim_id, since: now, mode });
                    return Claim { lock: self.clone(), claim_id: state.last_claim_id };
                }
                revocable_at
            };
            match revocable_at {
                Some(at) => {
                    let _ = timeout_at(at, changed).await;
                }
                None => changed.await,
            }
        }
    }

    async fn slow_writer(&self) {
        loop {
            let now = Instant::now();
            let writer = self.state.lock().holder.filter(|holder| holder.mode == LockMode::Hard);
            let slow_at = writer.map_or(now, |writer| writer.since) + SOFT_CLAIM_IDLE_TIMEOUT;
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
    claim_id: u64,
}

impl Claim {
    /// Makes it safe from being revoked. False if that has happened already.
    pub fn harden(&self) -> bool {
        self.update(|holder| {
            if holder.mode != LockMode::Hard {
                holder.mode = LockMode::Hard;
                holder.since = Instant::now();
            }
        })
    }

    /// For a transaction that took the lock and then wrote nothing.
    pub fn soften(&self) {
        let mut was_hard = false;
        self.update(|holder| {
            was_hard = holder.mode == LockMode::Hard;
            if was_hard {
                holder.mode = IN_USE;
                holder.since = Instant::now();
            }
        });
        if was_hard {
            self.lock.changed.notify_waiters();
        }
    }

    /// Says whether a request of its transaction is under way.
    pub fn set_in_use(&self, in_use: bool) {
        self.update(|holder| {
            if let LockMode::Soft { unused_since } = &mut holder.mode {
                *unused_since = (!in_use).then(Instant::now);
            }
        });
        if !in_use {
            self.lock.changed.notify_waiters();
        }
    }

    /// Applies `change` and says true, unless the claim has been revoked.
    fn update(&self, change: impl FnOnce(&mut Holder)) -> bool {
        match &mut self.lock.state.lock().holder {
            Some(holder) if holder.claim_id == self.claim_id => {
                change(holder);
                true
            }
            _ => false,
        }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut state = self.lock.state.lock();
        if state.holder.is_some_and(|holder| holder.claim_id == self.claim_id) {
            state.holder = None;
        }
        drop(state);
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
        let mut second = Box::pin(lock.hard());
        let mut third = Box::pin(lock.hard());
        assert!((&mut second).now_or_never().is_none() && (&mut third).now_or_never().is_none());
        drop(first);
        assert!(lock.hard().now_or_never().is_none() && (&mut third).now_or_never().is_none());
        drop(second.await);
        assert!(third.now_or_never().is_some());
    }

    #[tokio::test(start_paused = true)]
    async fn a_soft_claim_is_revoked_once_unused_or_old_and_only_for_a_waiter() {
        let lock = Arc::new(WriteLock::default());
        for (in_use, expected) in [(false, SOFT_CLAIM_IDLE_TIMEOUT), (true, MAX_SOFT_CLAIM)] {
            let reader = lock.soft().await.unwrap();
            let start = Instant::now();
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
        let writer = lock.hard().await;
        let start = Instant::now();
        assert!(lock.soft().await.is_none());
        assert_eq!(start.elapsed(), SOFT_CLAIM_IDLE_TIMEOUT);
        drop(writer);
        let write = async || {
            let _claim = lock.hard().await;
            sleep(SOFT_CLAIM_IDLE_TIMEOUT / 2).await;
        };
        let (.., reader) = futures::join!(write(), write(), write(), write(), lock.soft());
        assert!(reader.is_some());
    }
}
