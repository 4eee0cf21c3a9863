//! The cache's disk tier: a file for each piece of a layer, under `blocks/{database}/`.
//!
//! Nothing here is needed. A file that is missing, damaged or cannot be written is a miss.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use dormouse_core::{DatabaseName, Id};
use quick_cache::{DefaultHashBuilder, Lifecycle, OptionsBuilder, Weighter};
use tokio::sync::Semaphore;

use super::{Item, Key, Section};
use crate::Result;
use crate::io::Threads;

/// How many bytes may wait to be written.
const BACKLOG_BYTES: u32 = 64 << 20;
/// How many files are read at once, and how many written. A read never waits behind the backlog.
const READERS: usize = 16;
const WRITERS: usize = 4;
/// A file takes whole blocks of about this size.
const FILE_SYSTEM_BLOCK: u64 = 4096;

pub(super) struct Disk {
    folder: PathBuf,
    /// The size of each file, by its path within the folder. This decides what is evicted.
    files: quick_cache::sync::Cache<PathBuf, u64, BySize, DefaultHashBuilder, CollectEvicted>,
    backlog: Arc<Semaphore>,
    readers: Threads,
    writers: Threads,
}

#[derive(Clone)]
struct BySize;

impl Weighter<PathBuf, u64> for BySize {
    fn weight(&self, _: &PathBuf, size: &u64) -> u64 {
        (*size).max(1).next_multiple_of(FILE_SYSTEM_BLOCK)
    }
}

#[derive(Clone)]
struct CollectEvicted;

impl Lifecycle<PathBuf, u64> for CollectEvicted {
    type RequestState = Vec<PathBuf>;

    fn on_evict(&self, evicted: &mut Vec<PathBuf>, file: PathBuf, _: u64) {
        evicted.push(file);
    }
}

impl Disk {
    /// Takes over what an earlier run left, up to `capacity`.
    pub async fn open(cache_dir: PathBuf, capacity: u64) -> Result<Arc<Self>> {
        let options = OptionsBuilder::new()
            .shards(1)
            .weight_capacity(capacity)
            .estimated_items_capacity((capacity >> 15).clamp(256, 1 << 20) as usize)
            .hot_allocation(0.75)
            .build()
            .expect("the options are complete");
        let disk = Arc::new(Self {
            folder: cache_dir.join("blocks"),
            files: quick_cache::sync::Cache::with_options(
                options,
                BySize,
                Default::default(),
                CollectEvicted,
            ),
            backlog: Arc::new(Semaphore::new(BACKLOG_BYTES as usize)),
            readers: Threads::new(READERS),
            writers: Threads::new(WRITERS),
        });
        let opening = disk.clone();
        let opened = tokio::task::spawn_blocking(move || {
            create_private(&opening.folder)?;
            for db in fs::read_dir(&opening.folder)?.flatten() {
                for file in fs::read_dir(db.path()).into_iter().flatten().flatten() {
                    if let (Some(_), Ok(meta)) = (layer_of(&file.path()), file.metadata()) {
                        opening.admit(Path::new(&db.file_name()).join(file.file_name()), meta.len());
                    }
                }
            }
            std::io::Result::Ok(())
        });
        match opened.await.map_err(std::io::Error::other).flatten() {
            Ok(()) => Ok(disk),
            Err(error) => Err(dormouse_core::Error::invalid(format!(
                "cannot use {} as the cache folder: {error}; set cache_dir to a folder that you can write to",
                cache_dir.display()
            ))
            .into()),
        }
    }

    /// Counts a file, removes those that make room for it, and says whether it is kept itself.
    fn admit(&self, file: PathBuf, size: u64) -> bool {
        let mut evicted = Vec::new();
        self.files.insert_with_lifecycle(file.clone(), size, &mut evicted);
        for file in evicted {
            let _ = fs::remove_file(self.folder.join(file));
        }
        self.files.contains_key(&file)
    }

    pub fn contains(&self, db: &DatabaseName, key: Key) -> bool {
        self.files.contains_key(&name(db, key))
    }

    pub async fn read(&self, db: &DatabaseName, key: Key) -> Option<Bytes> {
        let file = name(db, key);
        self.files.get(&file)?;
        let path = self.folder.join(file);
        self.readers.run(|| fs::read(path)).await.ok()?.ok().map(Bytes::from)
    }

    pub fn write(self: &Arc<Self>, db: &DatabaseName, pieces: Vec<(Key, Bytes)>) {
        let bytes: usize = pieces.iter().map(|(_, bytes)| bytes.len()).sum();
        let permits = u32::try_from(bytes).unwrap_or(u32::MAX).max(1);
        let Ok(queued) = self.backlog.clone().try_acquire_many_owned(permits) else { return };
        let disk = self.clone();
        let db = db.clone();
        let write = move || {
            let _queued = queued;
            let _ = create_private(&disk.folder.join(db.as_str()));
            for (key, bytes) in pieces {
                let file = name(&db, key);
                let size = bytes.len() as u64;
                let path = disk.folder.join(&file);
                // Room is made first. Another write may evict the file meanwhile, hence the second look.
                if disk.admit(file.clone(), size)
                    && (fs::write(&path, bytes).is_err() || !disk.files.contains_key(&file))
                {
                    disk.files.remove(&file);
                    let _ = fs::remove_file(path);
                }
            }
        };
        let writers = self.writers.clone();
        tokio::spawn(async move { writers.run(write).await });
    }

    pub async fn purge(self: &Arc<Self>, db: &DatabaseName, keep: impl Fn(Id) -> bool + Send + 'static) {
        // Writes that are queued would put files back.
        let idle = self.backlog.clone().acquire_many_owned(BACKLOG_BYTES).await;
        drop(idle);
        let disk = self.clone();
        let db = PathBuf::from(db.as_str());
        let purge = tokio::task::spawn_blocking(move || {
            for file in fs::read_dir(disk.folder.join(&db)).into_iter().flatten().flatten() {
                if layer_of(&file.path()).is_some_and(|layer| !keep(layer)) {
                    disk.files.remove(&db.join(file.file_name()));
                    let _ = fs::remove_file(file.path());
                }
            }
            let _ = fs::remove_dir(disk.folder.join(db));
        });
        let _ = purge.await;
    }
}

fn name(db: &DatabaseName, key: Key) -> PathBuf {
    let Key(id, item) = key;
    let piece = match item {
        Item::Lead => "lead".to_owned(),
        Item::HotSet => "hot".to_owned(),
        Item::History => "history".to_owned(),
        Item::Chunk(Section::Top, number) => format!("t{number}"),
        Item::Chunk(Section::History, number) => format!("h{number}"),
    };
    Path::new(db.as_str()).join(format!("{id}-{piece}.piece"))
}

/// The layer that a file is a piece of. A file with none is not ours, and is left alone.
fn layer_of(file: &Path) -> Option<Id> {
    file.file_name()?.to_str()?.strip_suffix(".piece")?.split_once('-')?.0.parse().ok()
}

/// The files hold tenants' data, so only their owner may look in.
fn create_private(folder: &Path) -> std::io::Result<()> {
    let mut builder = fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(folder)
}
