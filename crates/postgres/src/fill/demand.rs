//! Answering the guard, which asks for the pages that its server is about to read.
//!
//! A request is a connection that sends a file's place in the map, its first page and the page after its last, in 4
//! bytes each. It is closed once the pages have come, or cannot. The guard then looks at the map.

use std::collections::HashSet;
use std::fs::{self, Permissions};
use std::ops::Range;
use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;
use std::time::Duration;

use dormouse_core::Result;
use dormouse_writer::{EngineContext, EngineContextExt};
use parking_lot::Mutex;
use tokio::io::AsyncReadExt;
use tokio::net::{UnixListener, UnixStream};
use tokio::time::{Instant, sleep};

use super::filler::{Filler, Urgency};
use crate::machine::{Folder, disk_failed};

const SOCKET: &str = "dormouse.fill";
/// The store keeps about this many pages in a chunk, so they cost no more to fetch than one.
const NEIGHBOURS: u64 = 8;
const MAX_PAGES_AHEAD: u64 = 8192;
/// How far from its window a read may be, and still continue a scan. A parallel scan is dealt out in such parts.
const MIN_SLACK: u64 = 64;
/// How many readers are followed at once.
const MAX_WINDOWS: usize = 32;
/// A catalog that is larger than this is not fetched along with the others.
const MAX_CATALOG_PAGES: u64 = 256;
/// How long fetches may fail before the server is given an error.
const PATIENCE: Duration = Duration::from_secs(30);
const ACCEPT_RETRY: Duration = Duration::from_millis(50);

/// What has been asked for so far.
#[derive(Default)]
struct History {
    /// The places of the files that are being read, and what was last fetched for each reader. The latest are last.
    windows: Vec<(usize, Range<u64>)>,
    /// The folders in which a catalog was missing.
    catalog_folders: HashSet<String>,
}

impl History {
    /// What to fetch for these pages of a file: four times as much as last time, if they continue a scan. The workers
    /// of a parallel scan are a little before or behind one another.
    fn window(&mut self, file: usize, pages: &Range<u64>) -> Range<u64> {
        let continues = |(other, last): &(usize, Range<u64>)| {
            let slack = (last.end - last.start).max(MIN_SLACK);
            *other == file && (last.start.saturating_sub(slack)..=last.end + MIN_SLACK).contains(&pages.start)
        };
        let last = self.windows.iter().position(continues).map(|at| self.windows.remove(at).1);
        let length = last.map_or(0, |last| (4 * (last.end - last.start)).min(MAX_PAGES_AHEAD));
        let window = pages.start..pages.end.max(pages.start + length);
        self.windows.drain(..self.windows.len().saturating_sub(MAX_WINDOWS - 1));
        self.windows.push((file, window.clone()));
        window
    }

    fn has_missed(&self, file: usize) -> bool {
        self.windows.iter().any(|(other, _)| *other == file)
    }
}

pub(super) fn listen(folder: &Folder) -> Result<UnixListener> {
    let path = folder.path().join(SOCKET);
    // A parked folder has its last writer's.
    let _ = fs::remove_file(&path);
    let listener = UnixListener::bind(&path).map_err(disk_failed)?;
    // The server may be another user. Nobody else can pass through its folder.
    fs::set_permissions(&path, Permissions::from_mode(0o666)).map_err(disk_failed)?;
    Ok(listener)
}

/// It never returns.
pub(super) async fn serve(filler: Arc<Filler>, listener: UnixListener) {
    let history = Arc::<Mutex<History>>::default();
    loop {
        match listener.accept().await {
            Ok((guard, _)) => drop(filler.spawn(answer(filler.clone(), history.clone(), guard))),
            Err(_) => sleep(ACCEPT_RETRY).await,
        }
    }
}

async fn answer(filler: Arc<Filler>, history: Arc<Mutex<History>>, mut guard: UnixStream) {
    let mut request = [[0; 4]; 3];
    let is_whole = guard.read_exact(request.as_flattened_mut()).await.is_ok();
    let [file, first, end] = request.map(u32::from_ne_bytes);
    let (file, pages) = (file as usize, u64::from(first)..u64::from(end));
    if !is_whole || file >= filler.map.files.len() {
        return;
    }
    let around = pages.start - pages.start % NEIGHBOURS..pages.end.next_multiple_of(NEIGHBOURS);
    // If the hot set has the pages, they are on their way, and nothing says that more will be missed.
    if !filler.is_fetching(&filler.map.missing(file, pages.clone())) || history.lock().has_missed(file) {
        filler.request(filler.map.missing(file, around.clone()), Urgency::Now);
        read_ahead(&filler, &mut history.lock(), file, &around);
    }
    let filled = fill(&filler, file, pages).await;
    if let Err(error) = &filled {
        tracing::warn!(target = %filler.context.target, %error, "a page could not be fetched");
    }
    *filler.failure.lock() = filled.err();
    filler.context.progress.report();
}

fn read_ahead(filler: &Arc<Filler>, history: &mut History, file: usize, pages: &Range<u64>) {
    let map = &filler.map;
    filler.request(map.missing(file, history.window(file, pages)), Urgency::Soon);
    // A session that misses one page of the catalogs would go on to miss dozens, one after another.
    if let Some(folder) = map.files[file].catalog_folder()
        && history.catalog_folders.insert(folder.to_owned())
    {
        let is_wanted = |other: &usize| {
            map.files[*other].catalog_folder() == Some(folder)
                && map.files[*other].page_count <= MAX_CATALOG_PAGES
        };
        let mut pages: Vec<_> =
            (0..map.files.len()).filter(is_wanted).flat_map(|it| map.missing(it, 0..u64::MAX)).collect();
        pages.sort_by_key(|page| map.key_of(*page));
        filler.request(pages, Urgency::Soon);
    }
}

async fn fill(filler: &Arc<Filler>, file: usize, pages: Range<u64>) -> Result<()> {
    let EngineContext { blocks, .. } = &filler.context;
    let mut first_failure = None;
    for attempt in 1.. {
        let missing = filler.map.missing(file, pages.clone());
        if missing.is_empty() {
            break;
        }
        filler.request(missing.clone(), Urgency::Now);
        let Err(cause) = filler.wait_for(&missing).await else { continue };
        let is_overdue = first_failure.get_or_insert_with(Instant::now).elapsed() >= PATIENCE;
        // Damage may be in another page of a larger fetch, so these get one of their own.
        let is_lasting = !cause.retryable() && attempt > 1;
        if is_overdue || is_lasting || blocks.check().is_err() {
            return Err(cause.context("the page could not be fetched from the store"));
        }
        filler.context.env().back_off(attempt).await;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scan_is_read_further_and_further_ahead_and_a_jump_is_not() {
        let mut history = History::default();
        let windows = [0, 32, 8, 90_000, 136, 648, 600].map(|page| history.window(1, &(page..page + 8)));
        assert_eq!(windows, [0..8, 32..64, 8..136, 90_000..90_008, 136..648, 648..2696, 600..8792]);
        assert_eq!(history.window(2, &(608..616)), 608..616);
    }
}
