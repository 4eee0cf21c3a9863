//! Fetching pages, each once, and writing them into their files.
//!
//! No snapshot changes the block of a page that has not come, so that is read at the branch's head. A fill therefore
//! keeps no layer from being merged or collected.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use dormouse_core::{Error, ErrorCode, Result};
use dormouse_writer::EngineContext;
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use parking_lot::{Mutex, RwLock};
use tokio_util::sync::CancellationToken;

use super::page_map::{Page, PageMap};
use crate::machine::{Folder, Machine, on_disk};
use crate::storage::{BLOCK_BYTES, damaged};

/// How many pages one task fetches and writes.
pub(super) const PAGES_PER_FETCH: usize = 256;

/// A fetch that is under way. It goes on if this is dropped.
pub(super) type Fetch = Shared<BoxFuture<'static, Result<()>>>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Urgency {
    /// The server waits for the pages.
    Now,
    /// It is likely to want them.
    Soon,
    Background,
}

pub(super) struct Filler {
    pub machine: Arc<Machine>,
    pub context: EngineContext,
    pub folder: Arc<Folder>,
    pub map: Arc<PageMap>,
    under_way: Mutex<HashMap<Page, Fetch>>,
    pub failure: Mutex<Option<Error>>,
    /// Shared by those who write into the folder.
    pub writing: RwLock<()>,
    pub closing: CancellationToken,
}

impl Filler {
    pub fn new(
        machine: Arc<Machine>,
        context: EngineContext,
        folder: Arc<Folder>,
        map: PageMap,
    ) -> Arc<Self> {
        Arc::new(Self {
            machine,
            context,
            folder,
            map: Arc::new(map),
            under_way: Mutex::default(),
            failure: Mutex::default(),
            writing: RwLock::default(),
            closing: CancellationToken::new(),
        })
    }

    /// Runs a task until the fill ends.
    pub fn spawn<T: Send + 'static>(
        &self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> tokio::task::JoinHandle<Option<T>> {
        tokio::spawn(self.closing.clone().run_until_cancelled_owned(task))
    }

    /// Starts to fetch those of `pages` that are not on their way.
    pub fn request(self: &Arc<Self>, mut pages: Vec<Page>, urgency: Urgency) {
        let mut under_way = self.under_way.lock();
        pages.retain(|page| !under_way.contains_key(page));
        for pages in pages.chunks(PAGES_PER_FETCH) {
            let (this, its_pages) = (self.clone(), pages.to_vec());
            let task = self.spawn(async move {
                let fetched = this.fetch(its_pages.clone(), urgency).await;
                let mut under_way = this.under_way.lock();
                for page in &its_pages {
                    under_way.remove(page);
                }
                fetched
            });
            let ended = || Err(Error::new(ErrorCode::Stopped, "the branch is stopping"));
            let fetch =
                task.map(move |fetched| fetched.ok().flatten().unwrap_or_else(ended)).boxed().shared();
            under_way.extend(pages.iter().map(|page| (*page, fetch.clone())));
        }
    }

    /// Whether all these pages are on their way.
    pub fn is_fetching(&self, pages: &[Page]) -> bool {
        let under_way = self.under_way.lock();
        pages.iter().all(|page| under_way.contains_key(page))
    }

    /// Waits for the fetches that have these pages now. A page whose fetch has just failed is passed over.
    pub async fn wait_for(&self, pages: &[Page]) -> Result<()> {
        for page in pages {
            let fetch = self.under_way.lock().get(page).cloned();
            if let Some(fetch) = fetch {
                fetch.await?;
            }
        }
        Ok(())
    }

    async fn fetch(self: &Arc<Self>, pages: Vec<Page>, urgency: Urgency) -> Result<()> {
        let _permit = match urgency {
            Urgency::Soon => self.machine.fill_budget.reads_ahead.acquire().await.ok(),
            Urgency::Now | Urgency::Background => None,
        };
        let keys: Vec<u64> = pages.iter().map(|page| self.map.key_of(*page)).collect();
        let snapshot = self.context.blocks.snapshot()?;
        let blocks = match urgency {
            Urgency::Background => snapshot.read_many_in_background(&keys).await?,
            Urgency::Now | Urgency::Soon => snapshot.read_many(&keys).await?,
        };
        let this = self.clone();
        let has_all = on_disk(move || {
            let fetched: Vec<_> = pages.into_iter().zip(blocks).collect();
            let mut by_file = fetched.chunk_by(|a, b| a.0.file == b.0.file);
            by_file.try_fold(true, |has_all, fetched| Ok(this.write(fetched)? && has_all))
        });
        if has_all.await? { Ok(()) } else { Err(damaged("snapshot")) }
    }

    /// Writes those of one file's pages, which rise, that are still missing. False if the store lacked one of those. It
    /// may lack the others, since the server may have cut them off meanwhile.
    fn write(&self, fetched: &[(Page, Option<Bytes>)]) -> io::Result<bool> {
        let _writing = self.writing.read();
        if self.closing.is_cancelled() {
            return Ok(true);
        }
        let (first, last) = (fetched[0].0, fetched[fetched.len() - 1].0);
        let still_missing = || {
            let missing = self.map.missing(first.file, first.number..last.number + 1);
            Vec::from_iter(fetched.iter().filter(|(page, _)| missing.binary_search(page).is_ok()))
        };
        let file = match self.open_and_lock(first.file) {
            Err(_) if still_missing().is_empty() => return Ok(true),
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => {
                // The folder has been wiped, and the next wake makes another.
                self.context.blocks.crash(format_args!("its data directory has lost a file: {cause}"));
                self.closing.cancel();
                return Err(cause);
            }
            file => file?,
        };
        let mut content = Vec::new();
        for run in still_missing().chunk_by(|a, b| a.0.number + 1 == b.0.number) {
            content.clear();
            for (count, (_, block)) in (1..).zip(run) {
                let Some(block) = block else { return Ok(false) };
                content.extend_from_slice(block);
                // A snapshot that was cut short may have left a block of another length, which replay replaces.
                content.resize(count * BLOCK_BYTES as usize, 0);
            }
            let start = run[0].0.number;
            file.write_all_at(&content, start * BLOCK_BYTES)?;
            self.map.mark_filled(first.file, start..start + run.len() as u64)?;
        }
        // A child that is being started may have a copy of the descriptor, so to close it is not enough.
        file.unlock().map(|()| true)
    }

    fn open_and_lock(&self, place: usize) -> io::Result<File> {
        let mapped = &self.map.files[place];
        let file = self.folder.existing_file(&mapped.path)?;
        if !mapped.is(&file.metadata()?) {
            return Err(io::Error::new(io::ErrorKind::NotFound, format!("{} was replaced", mapped.path)));
        }
        file.lock().map(|()| file)
    }
}
