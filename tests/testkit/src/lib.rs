//! Fixtures for Dormouse's tests and benchmarks. It stays clear of the control plane, so that every
//! crate can use it.
//!
//! | module | job |
//! |---|---|
//! | `bucket` | [`Bucket`] gives each host its own faults over one shared store; start here |
//! | `counters` | [`Counters`] is a small engine, which can be told to misbehave |
//! | `network` | [`MemoryNetwork`] is a network in memory that can be cut or go silent |

mod bucket;
mod counters;
mod network;

pub use bucket::{Bucket, TestHost};
pub use counters::{Counters, OnStart, RunningCounters};
pub use dormouse_core::TestClock;
pub use dormouse_delayed_store::{Fault, FaultyStore, Gate, Request, Verb};
pub use network::MemoryNetwork;

/// Parses `DB` or `DB/BRANCH`.
pub fn target(text: &str) -> dormouse_core::BranchRef {
    text.parse().expect("a valid target")
}

/// Waits until `condition` holds, looking every few milliseconds.
///
/// # Panics
/// After a minute on tokio's clock, naming `what` was awaited.
pub async fn eventually(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let deadline = tokio::time::Instant::now() + std::time::Duration::from_secs(60);
    while !condition().await {
        assert!(tokio::time::Instant::now() < deadline, "gave up waiting until {what}");
        tokio::time::sleep(std::time::Duration::from_millis(5)).await;
    }
}

/// Asserts that the file at `path` has exactly `listing`. With `UPDATE_SURFACE` set, it is written first.
#[track_caller]
pub fn assert_listed(path: &str, listing: &str) {
    if std::env::var_os("UPDATE_SURFACE").is_some() {
        std::fs::write(path, listing).expect("the listing can be written");
    }
    let listed = std::fs::read_to_string(path).expect("the listing can be read");
    let difference = listed.lines().zip(listing.lines()).find(|(old, new)| old != new);
    assert!(listed == listing, "{path} is out of date at {difference:?}; see docs/internals/contributing.md");
}
