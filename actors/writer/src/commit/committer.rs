//! Group commit: one append at a time, with all that was staged while the last was in flight.

use std::sync::Arc;
use std::time::Duration;

use dormouse_core::{Delay, Error, ErrorCode, Result};
use dormouse_store::{Appended, Appender, Commit, Point, Store, StoreExt};
use tokio::time::Instant;

use super::batching::{self, Batching};
use super::blocks::Blocks;
use crate::lease::LeaseHandle;

/// An entry takes no more commits once they weigh this much.
const GROUP_BYTES: usize = 16 << 20;
/// Compressing more than this would hold up the other tasks of a thread.
const INLINE_BYTES: usize = 2 << 20;

/// Appends until the blocks are closed and every entry is settled. An error is the end of the writer.
///
/// An entry that the store does not take within `retry_limit` is given up, since a store may accept small
/// heartbeats and refuse it for ever.
pub(crate) async fn run(
    blocks: Blocks,
    store: Store,
    lease: Arc<LeaseHandle>,
    mut appender: Appender,
    retry_limit: Duration,
    is_successor: bool,
) -> Result<()> {
    if is_successor {
        batching::gather_after_handoff(&blocks).await;
    }
    let mut batching = Batching::default();
    while let Some(staged) = next_staged(&blocks).await {
        let group = match staged {
            Staged::Group(group) => group,
            Staged::Large(point) => {
                // Nothing is appended meanwhile. A successor would find that entry, and not the commit that it follows.
                publish(&blocks, &lease, point).await?;
                appender.skip(point);
                continue;
            }
        };
        let last = group[group.len() - 1].point;
        let commits = group.len();
        let began = Instant::now();
        let (encoded, size) = begin(appender, group).await;
        appender = encoded;
        let give_up_at = blocks.0.env.monotonic() + retry_limit.max(dormouse_store::request_timeout(size));
        for attempt in 0.. {
            blocks.check()?;
            let error = match appender.send().await {
                Ok(Appended::Durable) => break,
                Ok(outcome) => return Err(replaced(&blocks, outcome)),
                Err(error) => Error::from(error),
            };
            if !error.retryable() || blocks.0.env.monotonic() >= give_up_at {
                return Err(error);
            }
            blocks.0.state.lock().append_error = Some(error);
            blocks.0.changed.notify_waiters();
            blocks.0.env.back_off(attempt).await;
        }
        let waiting = {
            let mut state = blocks.0.state.lock();
            if let Some(fenced) = &state.fenced {
                return Err(fenced.clone());
            }
            state.timeline.appended(last, appender.position());
            state.append_error = None;
            for staged_at in state.staged_at.drain(..commits) {
                store.env().metrics().time(Delay::Commit, staged_at.elapsed());
            }
            state.queue.len()
        };
        blocks.0.changed.notify_waiters();
        batching.gather(&blocks, commits, waiting, began.elapsed()).await;
    }
    Ok(())
}

/// Waits until the record has the large commit at `point`.
async fn publish(blocks: &Blocks, lease: &LeaseHandle, point: Point) -> Result<()> {
    lease.publish().await?;
    {
        let mut state = blocks.0.state.lock();
        if let Some(fenced) = &state.fenced {
            return Err(fenced.clone());
        }
        state.timeline.published(point);
        let staged_at = state.staged_at.pop_front().expect("it was staged");
        blocks.0.env.metrics().time(Delay::Commit, staged_at.elapsed());
    }
    blocks.0.changed.notify_waiters();
    blocks.0.flushed.notify_one();
    Ok(())
}

enum Staged {
    /// For one log entry.
    Group(Vec<Commit>),
    Large(Point),
}

/// None once the blocks are closed and nothing is staged.
async fn next_staged(blocks: &Blocks) -> Option<Staged> {
    loop {
        {
            let mut state = blocks.0.state.lock();
            if let Some(point) = state.unpublished.take() {
                return Some(Staged::Large(point));
            }
            let mut weight = 0;
            let fits = |commit: &&Commit| {
                let has_room = weight < GROUP_BYTES;
                weight += commit.changes.weight();
                has_room
            };
            let count = state.queue.iter().take_while(fits).count();
            let group: Vec<Commit> = state.queue.drain(..count).collect();
            if let Some(last) = group.last() {
                // Under the same lock as a fence, so that "never sent" stays true once a client has heard it.
                state.sent = last.point.lsn;
                return Some(Staged::Group(group));
            }
            if state.closed {
                return None;
            }
        }
        blocks.0.staged.notified().await;
    }
}

/// Encodes `group` as the appender's next entry, and gives the entry's size.
async fn begin(mut appender: Appender, group: Vec<Commit>) -> (Appender, u64) {
    let inline = group.iter().map(|commit| commit.changes.weight()).sum::<usize>() <= INLINE_BYTES;
    let encode = move || {
        let size = appender.begin(&group);
        (appender, size)
    };
    if inline {
        encode()
    } else {
        tokio::task::spawn_blocking(encode).await.expect("encoding does not panic")
    }
}

fn replaced(blocks: &Blocks, outcome: Appended) -> Error {
    if outcome == Appended::Rejected {
        let mut state = blocks.0.state.lock();
        state.sent = state.timeline.durable().lsn;
    }
    Error::new(ErrorCode::Fenced, format!("another writer took over {}; try again", blocks.0.target))
}
