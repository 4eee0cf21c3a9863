//! From a branch's blocks to a folder that a server can start in.

use std::fs::File;
use std::io::{self, Read, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use dormouse_core::Result;
use dormouse_writer::{Progress, Snapshot};
use futures::{StreamExt, TryStreamExt, stream};
use tokio_util::task::AbortOnDropHandle;

use super::file_index::{Entry, hash, mark_untouched};
use super::layout::{BLOCK_BYTES, ListedFile, Manifest, damaged, file_key};
use super::{Control, FileIndex, Head, Wal, control};
use crate::machine::{Folder, Folders, disk_failed, on_disk};

/// How many blocks one task fetches and writes.
const BLOCKS_PER_FETCH: u64 = 256;
const CONCURRENT_FETCHES: usize = 24;
/// How many files one task copies from another folder.
const FILES_PER_COPY: usize = 64;
const CONCURRENT_COPIES: usize = 4;

pub(crate) struct Restored {
    pub folder: Arc<Folder>,
    pub index: FileIndex,
    pub wal: Wal,
    /// Its last writer did not stop cleanly, or it is a copy of a running branch.
    pub needs_replay: bool,
}

/// Lays out `snapshot` in a folder with this label: the one that is parked under it if that is current, or
/// else a new one.
pub(crate) async fn restore(
    folders: Arc<Folders>,
    label: String,
    snapshot: &Snapshot,
    head: &Head,
    progress: &Progress,
) -> Result<Restored> {
    let wal = Wal::read(snapshot).await?;
    let its_head = head.clone();
    let destination = on_disk(move || Destination::find(&folders, &label, &its_head)).await?;
    let (folder, index) = match destination {
        Destination::Current(folder, index) if wal.next_piece == head.later_piece => {
            return Ok(Restored { folder, index, wal, needs_replay: false });
        }
        Destination::Current(folder, index) => {
            wal.restore(snapshot, head.later_piece, &folder, progress).await?;
            (folder, index)
        }
        Destination::Empty { folder, sources, stale: _stale } => {
            let manifest = Manifest::read(snapshot, head).await?;
            let files = Files { snapshot, head, folder: &folder, progress };
            let manifest = Arc::new(manifest);
            files.make_folders(manifest.clone()).await?;
            let wal = wal.restore(snapshot, head.first_piece, &folder, progress);
            let (index, ()) = tokio::try_join!(files.restore(&manifest, sources.into()), wal)?;
            (folder, index)
        }
    };
    let has_later_changes = wal.next_piece != head.later_piece || head.snapshot.is_none();
    if has_later_changes {
        let folder = folder.clone();
        on_disk(move || {
            let mut control = Control::read(folder.path())?;
            control.ask_for_replay();
            folder.file(control::PATH)?.write_all(&control.bytes)
        })
        .await?;
    }
    let needs_replay = !Control::of(&folder).await?.is_shut_down();
    Ok(Restored { folder, index, wal, needs_replay })
}

/// The folder that a restore fills.
enum Destination {
    /// A parked folder that has the snapshot already.
    Current(Arc<Folder>, FileIndex),
    Empty {
        folder: Arc<Folder>,
        /// Folders that may have some of the snapshot's files.
        sources: Vec<PathBuf>,
        /// The sources that this timeline parked earlier. They are removed once they have served.
        stale: Vec<Arc<Folder>>,
    },
}

impl Destination {
    fn find(folders: &Folders, label: &str, head: &Head) -> io::Result<Self> {
        let mut sources = folders.find(label);
        let mut stale = Vec::new();
        for (folder, note) in sources.iter().filter_map(|location| folders.claim(location.clone())) {
            match head.snapshot.as_ref().and_then(|snapshot| FileIndex::unpark(&folder, &note, snapshot)) {
                Some(index) => return Ok(Self::Current(folder, index)),
                None => stale.push(folder),
            }
        }
        if head.taken_by != label {
            sources.splice(0..0, folders.find(&head.taken_by));
        }
        // The digests of a snapshot that is being replaced do not describe its blocks.
        if head.snapshot.is_none() {
            sources.clear();
        }
        Ok(Self::Empty { folder: folders.create(label)?, sources, stale })
    }
}

/// Some blocks of the file that has this index in the manifest.
type Part = (usize, Range<u64>);

struct Files<'a> {
    snapshot: &'a Snapshot,
    head: &'a Head,
    folder: &'a Arc<Folder>,
    progress: &'a Progress,
}

impl Files<'_> {
    async fn make_folders(&self, manifest: Arc<Manifest>) -> Result<()> {
        let folder = self.folder.clone();
        let mut control = manifest.control.to_vec();
        Control::parse(&control).ok_or_else(|| damaged("control file"))?;
        control.resize(control::FILE_BYTES, 0);
        on_disk(move || {
            manifest.folders.iter().try_for_each(|name| folder.make_folder(name))?;
            folder.write(control::PATH, &control)
        })
        .await
    }

    async fn restore(&self, manifest: &Arc<Manifest>, sources: Arc<[PathBuf]>) -> Result<FileIndex> {
        let seed = self.head.seed;
        let mut hashes = self.copy(manifest, sources).await?;
        let lacking = (0..hashes.len()).filter(|at| hashes[*at].is_none());
        let batches = batches(lacking.map(|at| (at, manifest.files[at].size.div_ceil(BLOCK_BYTES))));
        let fetch = |parts| {
            let work = fetch(self.snapshot.clone(), self.folder.clone(), manifest.clone(), parts, seed);
            AbortOnDropHandle::new(tokio::spawn(work))
        };
        let mut fetches = stream::iter(batches).map(fetch).buffered(CONCURRENT_FETCHES);
        while let Some(fetched) = fetches.next().await {
            for (at, more) in fetched.map_err(|panic| disk_failed(io::Error::other(panic)))?? {
                hashes[at].get_or_insert_default().extend(more);
            }
            self.progress.report();
        }
        let mut index = FileIndex {
            next_number: manifest.next_number,
            folders: manifest.folders.clone(),
            ..FileIndex::default()
        };
        for (ListedFile { path, number, size, digest }, hashes) in manifest.files.iter().cloned().zip(hashes)
        {
            let hashes = hashes.unwrap_or_default();
            if self.head.snapshot.is_some() && hash(&hashes, seed) != digest {
                return Err(damaged(&format!("file {path}")));
            }
            index.files.insert(path, Entry { number, size, hashes });
        }
        Ok(index)
    }

    /// For each file, the hashes of its blocks if a source folder had it.
    async fn copy(&self, manifest: &Arc<Manifest>, sources: Arc<[PathBuf]>) -> Result<Vec<Option<Vec<u8>>>> {
        let count = manifest.files.len();
        if sources.is_empty() {
            return Ok(vec![None; count]);
        }
        let some = |first: usize| {
            let manifest = manifest.clone();
            let sources = sources.clone();
            let folder = self.folder.clone();
            let seed = self.head.seed;
            let progress = self.progress.clone();
            on_disk(move || {
                let one = |file| {
                    sources.iter().find_map(|source| copy(source, &folder, file, seed, &progress).ok()?)
                };
                Ok(manifest.files.iter().skip(first).take(FILES_PER_COPY).map(one).collect::<Vec<_>>())
            })
        };
        stream::iter((0..count).step_by(FILES_PER_COPY))
            .map(some)
            .buffered(CONCURRENT_COPIES)
            .try_concat()
            .await
    }
}

/// The source folder's server may be running, so only the digest of what was read says that it is the right file.
fn copy(
    source: &Path,
    folder: &Folder,
    listed: &ListedFile,
    seed: u64,
    progress: &Progress,
) -> io::Result<Option<Vec<u8>>> {
    let mut from = File::open(source.join(&listed.path))?;
    if from.metadata()?.len() < listed.size {
        return Ok(None);
    }
    let mut to = folder.file(&listed.path)?;
    let mut hashes = Vec::new();
    let mut left = listed.size;
    let mut buffer = vec![0; left.min(BLOCKS_PER_FETCH * BLOCK_BYTES) as usize];
    while left > 0 {
        buffer.truncate(left.min(buffer.len() as u64) as usize);
        from.read_exact(&mut buffer)?;
        hashes.extend(buffer.chunks(BLOCK_BYTES as usize).flat_map(|block| hash(block, seed).to_le_bytes()));
        to.write_all(&buffer)?;
        left -= buffer.len() as u64;
        if left > 0 {
            progress.report();
        }
    }
    mark_untouched(&to)?;
    Ok((hash(&hashes, seed) == listed.digest).then_some(hashes))
}

/// Cuts files that have so many blocks into batches of like size. An empty file counts as one block.
fn batches(files: impl Iterator<Item = (usize, u64)>) -> Vec<Vec<Part>> {
    let mut batches = Vec::<Vec<Part>>::new();
    let mut free = 0;
    for (at, blocks) in files {
        let mut next = 0;
        loop {
            if free == 0 {
                batches.push(Vec::new());
                free = BLOCKS_PER_FETCH;
            }
            let end = blocks.min(next + free);
            batches.last_mut().expect("there is room in one").push((at, next..end));
            free -= (end - next).max(1);
            next = end;
            if next == blocks {
                break;
            }
        }
    }
    batches
}

/// Writes these parts, and gives the hashes of each.
async fn fetch(
    snapshot: Snapshot,
    folder: Arc<Folder>,
    manifest: Arc<Manifest>,
    parts: Vec<Part>,
    seed: u64,
) -> Result<Vec<(usize, Vec<u8>)>> {
    let mut keys = Vec::new();
    for (at, blocks) in &parts {
        let number = manifest.files[*at].number;
        keys.extend(file_key(number, blocks.start)..file_key(number, blocks.end));
    }
    let blocks = snapshot.read_many(&keys).await?;
    let blocks: Vec<Bytes> = blocks.into_iter().collect::<Option<_>>().ok_or_else(|| damaged("snapshot"))?;
    on_disk(move || {
        let mut blocks = blocks.into_iter();
        let mut content = Vec::new();
        let mut written = Vec::with_capacity(parts.len());
        for (at, range) in parts {
            let listed = &manifest.files[at];
            let mut hashes = Vec::new();
            content.clear();
            for (number, block) in range.clone().zip(&mut blocks) {
                // A snapshot that was cut short may have left a block of another length.
                let start = content.len();
                let size = BLOCK_BYTES.min(listed.size - number * BLOCK_BYTES) as usize;
                content.extend_from_slice(&block);
                content.resize(start + size, 0);
                hashes.extend(hash(&block, seed).to_le_bytes());
            }
            let file = folder.file(&listed.path)?;
            file.write_all_at(&content, range.start * BLOCK_BYTES)?;
            mark_untouched(&file)?;
            written.push((at, hashes));
        }
        Ok(written)
    })
    .await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_block_and_every_empty_file_is_in_one_batch() {
        let expected = [vec![(0, 0..0), (1, 0..255)], vec![(1, 255..511)], vec![(1, 511..600), (2, 0..1)]];
        assert_eq!(batches([0, 600, 1].into_iter().enumerate()), expected);
    }
}
