//! Fetching the pages that nobody has asked for, as far as the disk's budget allows.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use tokio::sync::Semaphore;
use tokio::time::sleep;

use super::filler::{Filler, PAGES_PER_FETCH, Urgency};
use super::page_map::Page;
use crate::storage::BLOCK_BYTES;

/// The first statements get the host to themselves.
const DELAY: Duration = Duration::from_secs(1);
/// The wait after a fetch that failed, or that there was no room for.
const RETRY: Duration = Duration::from_secs(10);
/// How many fetches of 2 MB this process has under way at once, in the background and ahead of scans.
const BACKGROUND_FETCHES: usize = 4;
const READS_AHEAD: usize = 24;
/// The disk keeps one part in so many free for what the servers write.
const FREE_SHARE: u64 = 10;

/// What the fills of one process share.
pub(crate) struct FillBudget {
    pub(super) reads_ahead: Semaphore,
    background_fetches: Semaphore,
    /// What their folders had at their wakes, and have been given in the background.
    bytes: AtomicU64,
}

impl Default for FillBudget {
    fn default() -> Self {
        Self {
            reads_ahead: Semaphore::new(READS_AHEAD),
            background_fetches: Semaphore::new(BACKGROUND_FETCHES),
            bytes: AtomicU64::new(0),
        }
    }
}

/// One folder's part of [`FillBudget::bytes`].
struct Share<'a> {
    budget: &'a FillBudget,
    bytes: AtomicU64,
}

impl Share<'_> {
    fn add(&self, pages: u64) {
        for count in [&self.bytes, &self.budget.bytes] {
            count.fetch_add(pages * BLOCK_BYTES, Ordering::Relaxed);
        }
    }
}

impl Drop for Share<'_> {
    fn drop(&mut self) {
        self.budget.bytes.fetch_sub(*self.bytes.get_mut(), Ordering::Relaxed);
    }
}

/// Why a pass has ended early.
struct Paused;

/// It never returns, so that the folder counts against the budget for as long as it is in use.
pub(super) async fn run(filler: Arc<Filler>) {
    let share = Share { budget: &filler.machine.fill_budget, bytes: AtomicU64::new(0) };
    sleep(DELAY).await;
    share.add(filler.map.counts().0);
    while filler.map.filled_pct() < 100 {
        let pass = stream::iter(batches(&filler)).map(Ok);
        if pass
            .try_for_each_concurrent(BACKGROUND_FETCHES, |pages| fetch(&filler, &share, pages))
            .await
            .is_err()
        {
            sleep(RETRY).await;
        }
    }
    std::future::pending().await
}

/// The missing pages: those of catalogs, and then the smaller files first. Files of like size keep the store's order.
fn batches(filler: &Filler) -> impl Iterator<Item = Vec<Page>> + Send {
    let map = &filler.map;
    let step = PAGES_PER_FETCH as u64;
    let mut places = Vec::from_iter(0..map.files.len());
    places.sort_by_cached_key(|&file| {
        let mapped = &map.files[file];
        (mapped.catalog_folder().is_none(), mapped.page_count / step, map.key_of(Page { file, number: 0 }))
    });
    let mut pages = places.into_iter().flat_map(move |file| {
        (0..map.files[file].page_count)
            .step_by(PAGES_PER_FETCH)
            .flat_map(move |at| map.missing(file, at..at + step))
    });
    std::iter::from_fn(move || {
        Some(Vec::from_iter(pages.by_ref().take(PAGES_PER_FETCH))).filter(|it| !it.is_empty())
    })
}

async fn fetch(filler: &Arc<Filler>, share: &Share<'_>, pages: Vec<Page>) -> Result<(), Paused> {
    let _permit = share.budget.background_fetches.acquire().await;
    let capacity = filler.machine.folders().await.map_err(|_| Paused)?.capacity;
    let disk = rustix::fs::fstatvfs(filler.folder.handle()).map_err(|_| Paused)?;
    if share.budget.bytes.load(Ordering::Relaxed) >= capacity || disk.f_bavail < disk.f_blocks / FREE_SHARE {
        return Err(Paused);
    }
    filler.request(pages.clone(), Urgency::Background);
    filler.wait_for(&pages).await.map_err(|error| {
        tracing::info!(target = %filler.context.target, %error, "the fill will be tried again");
        Paused
    })?;
    share.add(pages.len() as u64);
    Ok(())
}
