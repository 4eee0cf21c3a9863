//! Merging layers into fewer, in the background.

use std::sync::Arc;
use std::time::Duration;

use dormouse_core::Result;
use dormouse_core::budget::Priority;
use dormouse_store::{Compaction, Job};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;

use super::blocks::Blocks;
use super::flusher;
use crate::lease::LeaseHandle;

/// Merges at once. New layers can be merged while a long merge works on old ones.
const MAX_MERGES: usize = 3;
/// A stop waits for a merge that it could leave undone only if that reads no more than this.
const QUICK_MERGE_BYTES: u64 = 8 << 20;
/// A merge takes about three times its input in memory, and no more than this.
const MAX_MERGE_MEMORY_BYTES: u64 = 48 << 20;
/// How long a merge that nobody waits for gives way to other work. Then it runs anyway, since layers must not pile up.
const MEMORY_WAIT: Duration = Duration::from_secs(30);
/// The longest that a stop spends on the hot set.
const HOT_SET_TIME: Duration = Duration::from_secs(1);

/// Asks for expired history to be dropped, and hears once the record no longer lists it.
pub(crate) type Request = oneshot::Sender<Result<()>>;

/// Looks for a merge after each flush, so a writer that only reads leaves shared layers as they are.
/// It runs until its task is aborted.
pub(crate) async fn run(
    blocks: Blocks,
    lease: Arc<LeaseHandle>,
    mut requests: mpsc::Receiver<Request>,
) -> Result<()> {
    let mut merges = JoinSet::new();
    loop {
        let may_have_work = tokio::select! {
            biased;
            Some(merged) = merges.join_next() => merged.expect("a merge does not panic"),
            () = blocks.0.flushed.notified() => true,
            Some(reply) = requests.recv() => {
                let flushed = flusher::flush_now(&blocks).await;
                // Layers that another merge has are out of reach. Under writes, a merge can take minutes.
                while blocks.0.state.lock().timeline.has_expired_history() && merges.join_next().await.is_some() {}
                let job = next_job(&blocks, Compaction::Expired);
                let blocks = blocks.clone();
                let lease = lease.clone();
                merges.spawn(async move {
                    let done = async {
                        flushed?;
                        merge(&blocks, job).await?;
                        lease.publish().await
                    };
                    let _ = reply.send(done.await);
                    false
                });
                false
            }
        };
        if may_have_work
            && merges.len() < MAX_MERGES
            && let Some(job) = next_job(&blocks, Compaction::Tiered)
        {
            let blocks = blocks.clone();
            let lease = lease.clone();
            merges.spawn(async move {
                match merge_within_budget(&blocks, job, MEMORY_WAIT).await {
                    Ok(()) => drop(lease.publish()),
                    Err(error) => {
                        // The next flush tries again.
                        tracing::warn!(target = %blocks.0.target, %error, "layers were not merged");
                        return false;
                    }
                }
                true
            });
        }
    }
}

/// The merges that a writer does before it releases: a quick one if it `wrote`, and any that is needed
/// to bound the number of layers.
pub(crate) async fn finish(blocks: &Blocks, wrote: bool) -> Result<()> {
    if wrote {
        let quick = next_job(blocks, Compaction::Tiered).filter(|job| job.input_bytes() <= QUICK_MERGE_BYTES);
        merge(blocks, quick).await?;
    }
    merge(blocks, next_job(blocks, Compaction::Crowded)).await
}

/// Stores the blocks that were in use, if they have changed much and the store is quick about it.
pub(crate) async fn save_hot_set(blocks: &Blocks) -> Result<()> {
    let job = blocks.0.state.lock().timeline.hot_set();
    tokio::time::timeout(HOT_SET_TIME, merge(blocks, job)).await.unwrap_or(Ok(()))
}

fn next_job(blocks: &Blocks, compaction: Compaction) -> Option<Job> {
    blocks.0.state.lock().timeline.merge(compaction)
}

async fn merge(blocks: &Blocks, job: Option<Job>) -> Result<()> {
    match job {
        Some(job) => merge_within_budget(blocks, job, Duration::ZERO).await,
        None => Ok(()),
    }
}

async fn merge_within_budget(blocks: &Blocks, job: Job, patience: Duration) -> Result<()> {
    let bytes = job.input_bytes().saturating_mul(3).min(MAX_MERGE_MEMORY_BYTES);
    let mut memory = blocks.0.env.memory().account(&blocks.0.target, u64::MAX, Priority::Low).reservation();
    if memory.resize_within(bytes, patience).await.is_err() {
        memory.resize(bytes);
    }
    let built = job.run().await?;
    blocks.0.state.lock().timeline.install(built);
    Ok(())
}
