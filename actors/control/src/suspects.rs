//! What looks orphaned, and since when.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// Nothing is an orphan at first sight: whoever began it may still be at work.
pub(crate) struct Suspects<K> {
    grace: Duration,
    /// How long one that is not seen again is remembered.
    memory: Duration,
    /// The first and the last sight of each.
    seen: Mutex<BTreeMap<K, (Instant, Instant)>>,
}

impl<K: Ord> Suspects<K> {
    /// `interval` is how often they are looked for.
    pub fn new(grace: Duration, interval: Duration) -> Self {
        Self { grace, memory: grace.saturating_add(interval.saturating_mul(8)), seen: Mutex::default() }
    }

    /// Notes that `suspect` looks orphaned, and says whether it also did at an earlier look, a grace ago.
    pub fn is_orphan(&self, suspect: K) -> bool {
        let (now, mut seen) = (Instant::now(), self.seen.lock());
        let first = seen.get(&suspect).map(|(first, _)| *first);
        seen.insert(suspect, (first.unwrap_or(now), now));
        first.is_some_and(|first| now - first >= self.grace)
    }

    pub fn acquit(&self, suspect: &K) {
        self.seen.lock().remove(suspect);
    }

    pub fn forget_the_unseen(&self) {
        self.seen.lock().retain(|_, (_, last)| last.elapsed() <= self.memory);
    }
}
