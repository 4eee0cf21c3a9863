//! A host's clocks, for tests.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use tokio::time::Instant;

use crate::{Clock, Timestamp};

/// 2030-01-01, where every test's wall clock starts.
const START_MS: u64 = 1_893_456_000_000;

/// A wall clock that follows tokio's time, and so can be paused and advanced. Clones are the same clock.
#[derive(Clone, Debug)]
pub struct TestClock {
    start: Instant,
    skew_ms: Arc<AtomicI64>,
}

impl TestClock {
    /// A clock that now shows 2030-01-01T00:00:00Z.
    pub fn new() -> Self {
        Self { start: Instant::now(), skew_ms: Arc::default() }
    }

    /// The clock of another host. It shows the true time until it is given a skew of its own.
    #[must_use]
    pub fn another_host(&self) -> Self {
        Self { start: self.start, skew_ms: Arc::default() }
    }

    /// The time that it shows.
    pub fn now(&self) -> Timestamp {
        let start = START_MS.saturating_add_signed(self.skew_ms());
        Timestamp::from_millis(start).plus(self.start.elapsed())
    }

    /// How far it is ahead of the true time.
    pub fn skew_ms(&self) -> i64 {
        self.skew_ms.load(Ordering::Relaxed)
    }

    /// Puts it this far ahead of the true time, or behind it.
    pub fn set_skew_ms(&self, skew_ms: i64) {
        self.skew_ms.store(skew_ms, Ordering::Relaxed);
    }
}

impl Default for TestClock {
    fn default() -> Self {
        Self::new()
    }
}

impl Clock for TestClock {
    fn now(&self) -> Timestamp {
        Self::now(self)
    }

    fn monotonic(&self) -> Duration {
        self.start.elapsed()
    }
}
