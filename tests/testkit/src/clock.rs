//! A host's clocks, for tests.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use dormouse_core::{Clock, Timestamp};
use tokio::time::Instant;

/// 2030-01-01, where every test's wall clock starts.
const START_MS: u64 = 1_893_456_000_000;

/// Clocks that follow tokio's.
#[derive(Debug)]
pub struct TestClock {
    start: Instant,
    skew_ms: AtomicI64,
}

impl TestClock {
    /// Clocks that agree with all others made from the same `start`.
    pub fn new(start: Instant) -> Arc<Self> {
        Arc::new(Self { start, skew_ms: AtomicI64::new(0) })
    }

    /// How far the wall clock is ahead of the true time.
    pub fn skew_ms(&self) -> i64 {
        self.skew_ms.load(Ordering::Relaxed)
    }

    /// Puts the wall clock this far ahead of the true time, or behind it.
    pub fn set_skew_ms(&self, skew_ms: i64) {
        self.skew_ms.store(skew_ms, Ordering::Relaxed);
    }
}

impl Clock for TestClock {
    fn now(&self) -> Timestamp {
        let start = START_MS.saturating_add_signed(self.skew_ms());
        Timestamp::from_millis(start).plus(self.monotonic())
    }

    fn monotonic(&self) -> Duration {
        self.start.elapsed()
    }
}
