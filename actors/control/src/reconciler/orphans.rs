//! What looks orphaned, and since when.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// Nothing is an orphan at first sight: whoever began it may still be at work.
pub(super) struct Orphans<K> {
    grace: Duration,
    /// How long one that is not seen again is remembered.
    retention: Duration,
    seen: Mutex<BTreeMap<K, Seen>>,
}

/// When something first and last looked orphaned.
struct Seen {
    first: Instant,
    last: Instant,
}

impl<K: Ord> Orphans<K> {
    /// `interval` is how often they are looked for.
    pub fn new(grace: Duration, interval: Duration) -> Self {
        Self { grace, retention: grace.saturating_add(interval.saturating_mul(8)), seen: Mutex::default() }
    }

    /// Notes that `key` looks orphaned, and says whether it also did at an earlier look, a grace ago.
    pub fn is_orphan(&self, key: K) -> bool {
        let now = Instant::now();
        let mut seen = self.seen.lock();
        let first = seen.get(&key).map(|seen| seen.first);
        seen.insert(key, Seen { first: first.unwrap_or(now), last: now });
        first.is_some_and(|first| now - first >= self.grace)
    }

    /// Notes that `key` has an owner after all.
    pub fn clear(&self, key: &K) {
        self.seen.lock().remove(key);
    }

    pub fn forget_unseen(&self) {
        self.seen.lock().retain(|_, seen| seen.last.elapsed() <= self.retention);
    }
}
