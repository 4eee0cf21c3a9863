//! Turning the log into layers, beside the commits and never in their way.

use std::sync::Arc;
use std::time::Duration;

use dormouse_core::{Error, Result};
use dormouse_store::{LONG_LOG_BYTES, LONG_LOG_ENTRIES, Timeline};
use tokio::time::{Instant, timeout_at};

use super::blocks::{Blocks, State};
use crate::lease::LeaseHandle;

/// A log of this many entries or bytes is flushed once commits pause, to free its memory and to make its branches cheap to wake.
const IDLE_LOG_ENTRIES: u64 = 16;
const IDLE_LOG_BYTES: usize = 256 << 10;
/// A pause is several times the usual gap between commits, within these bounds. So commits that are sparse but steady
/// share a flush with as many others as quick ones do.
const GAPS_IN_PAUSE: u32 = 6;
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(120);

/// Flushes whenever the log has grown enough, or someone has [asked](flush_now), until the task is aborted.
pub(crate) async fn run(blocks: Blocks, lease: Arc<LeaseHandle>) -> Result<()> {
    let mut failures = 0;
    loop {
        until_due(&blocks).await;
        let (job, last) = {
            let State { timeline, closed, .. } = &mut *blocks.0.state.lock();
            match closed {
                true => (timeline.flush_ahead(), timeline.head()),
                false => (timeline.flush(), timeline.durable()),
            }
        };
        let Some(job) = job else { continue };
        let built = job.run().await.map_err(Error::from);
        // A release would otherwise publish commits that the log may never have.
        blocks.confirm(last.lsn).await?;
        let (failure, closed) = {
            let mut state = blocks.0.state.lock();
            state.flush_error = built.map(|built| state.timeline.install(built)).err();
            state.count_memory();
            (state.flush_error.clone(), state.closed)
        };
        blocks.0.flushed.notify_one();
        blocks.0.changed.notify_waiters();
        match failure {
            Some(error) => {
                tracing::warn!(target = %blocks.0.target, %error, "the log was not flushed");
                failures += 1;
                blocks.0.env.back_off(failures).await;
            }
            // The release publishes a last flush.
            None if closed => {}
            None => {
                failures = 0;
                drop(lease.publish());
            }
        }
    }
}

async fn until_due(blocks: &Blocks) {
    let mut seen = blocks.durable_lsn();
    let mut seen_at = Instant::now();
    let mut usual_gap = Duration::ZERO;
    loop {
        // Made first, so that a change between the look and the wait is not missed.
        let changed = blocks.0.changed.notified();
        let waits_for_pause = {
            let state = blocks.0.state.lock();
            let timeline = &state.timeline;
            // The last layer is built beside the last appends, which saves a stop a round trip.
            if state.closed && timeline.flushed().lsn < timeline.head().lsn {
                return;
            }
            if timeline.durable().lsn != seen {
                seen = timeline.durable().lsn;
                // A moving average, so that a burst after a quiet hour is soon known for one.
                usual_gap = (usual_gap + seen_at.elapsed().min(LONGEST_PAUSE)) / 2;
                seen_at = Instant::now();
            }
            let has_commits = timeline.flushed().lsn < seen;
            let is_wanted = timeline.flushed().lsn < state.flush_wanted;
            if has_commits && (is_wanted || reaches(timeline, LONG_LOG_ENTRIES, LONG_LOG_BYTES)) {
                return;
            }
            has_commits && reaches(timeline, IDLE_LOG_ENTRIES, IDLE_LOG_BYTES)
        };
        let pause_ends = seen_at + (usual_gap * GAPS_IN_PAUSE).clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
        if !waits_for_pause {
            changed.await;
        } else if timeout_at(pause_ends, changed).await.is_err() {
            return;
        }
    }
}

fn reaches(timeline: &Timeline, entries: u64, bytes: usize) -> bool {
    timeline.unflushed_entries() >= entries || timeline.unflushed_bytes() >= bytes
}

/// Waits until the layers hold every commit that is durable now.
pub(crate) async fn flush_now(blocks: &Blocks) -> Result<()> {
    let wanted = blocks.durable_lsn();
    blocks.0.state.lock().flush_wanted = wanted;
    blocks.0.changed.notify_waiters();
    let outcome = || {
        let state = blocks.0.state.lock();
        let failure = state.fenced.clone().or_else(|| state.flush_error.clone());
        if state.timeline.flushed().lsn >= wanted { Some(Ok(())) } else { failure.map(Err) }
    };
    blocks.until(outcome).await
}
