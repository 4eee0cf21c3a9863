//! What one host counts, for its metrics. Nothing here names a database.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// Something that is counted. [`Readings`] cross between releases by position, so a new one goes last.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "docs/reference/metrics.md describes the metric of each")]
pub enum Count {
    Reads,
    Writes,
    Lists,
    Deletes,
    FailedReads,
    FailedWrites,
    FailedLists,
    FailedDeletes,
    MemoryHits,
    MemoryMisses,
    DiskHits,
    DiskMisses,
    Renewals,
    FailedRenewals,
    Fencings,
    FailedWakes,
}

/// Something that is timed. A new one goes last here too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "docs/reference/metrics.md describes the metric of each")]
pub enum Delay {
    Commit,
    Wake,
    WakeQueued,
    WakeProcessStart,
    WakeCacheWarm,
}

const COUNTS: usize = Count::FailedWakes as usize + 1;
const DELAYS: usize = Delay::WakeCacheWarm as usize + 1;
/// The upper ends of a histogram's buckets, in seconds.
const BOUNDS: [f64; 15] =
    [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, f64::INFINITY];

/// Counters and histograms that any thread may add to.
#[derive(Debug, Default)]
pub struct Metrics {
    counts: [AtomicU64; COUNTS],
    /// Each has its sum in microseconds, and then its buckets.
    delays: [[AtomicU64; 1 + BOUNDS.len()]; DELAYS],
}

/// What a worker has counted since it last said, for its controller to add to its own.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Readings {
    counts: Vec<u64>,
    delays: Vec<Vec<u64>>,
}

impl Metrics {
    /// Adds one.
    pub fn count(&self, count: Count) {
        self.counts[count as usize].fetch_add(1, Ordering::Relaxed);
    }

    /// Notes one duration.
    pub fn time(&self, delay: Delay, took: Duration) {
        let [sum, buckets @ ..] = &self.delays[delay as usize];
        sum.fetch_add(took.as_micros() as u64, Ordering::Relaxed);
        buckets[BOUNDS.partition_point(|bound| *bound < took.as_secs_f64())].fetch_add(1, Ordering::Relaxed);
    }

    /// The count so far.
    pub fn total(&self, count: Count) -> u64 {
        self.counts[count as usize].load(Ordering::Relaxed)
    }

    /// The sum in seconds, and each bucket's upper end with how many fell in that bucket alone.
    pub fn histogram(&self, delay: Delay) -> (f64, Vec<(f64, u64)>) {
        let [sum, buckets @ ..] =
            self.delays[delay as usize].each_ref().map(|cell| cell.load(Ordering::Relaxed));
        (sum as f64 / 1e6, BOUNDS.into_iter().zip(buckets).collect())
    }

    /// Sets all back to zero, and gives what they were.
    pub fn take(&self) -> Readings {
        let take = |cells: &[AtomicU64]| cells.iter().map(|cell| cell.swap(0, Ordering::Relaxed)).collect();
        Readings { counts: take(&self.counts), delays: self.delays.iter().map(|cells| take(cells)).collect() }
    }

    /// Adds what another process [took](Self::take).
    pub fn add(&self, readings: &Readings) {
        let delays =
            self.delays.iter().zip(&readings.delays).flat_map(|(cells, more)| cells.iter().zip(more));
        for (cell, more) in self.counts.iter().zip(&readings.counts).chain(delays) {
            cell.fetch_add(*more, Ordering::Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_a_worker_hands_over_is_counted_once() {
        let worker = Metrics::default();
        let controller = Metrics::default();
        worker.count(Count::Fencings);
        for ms in [10, 11, 99_000] {
            worker.time(Delay::Commit, Duration::from_millis(ms));
        }
        controller.add(&worker.take());
        controller.add(&worker.take());
        let (sum, mut buckets) = controller.histogram(Delay::Commit);
        buckets.retain(|(_, count)| *count > 0);
        assert_eq!((controller.total(Count::Fencings), sum), (1, 99.021));
        assert_eq!(buckets, [(0.01, 1), (0.025, 1), (f64::INFINITY, 1)]);
    }
}
