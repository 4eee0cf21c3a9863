//! From a branch's blocks to a folder that a server can start in.

use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use dormouse_core::Result;
use dormouse_writer::{Progress, Snapshot};
use futures::{StreamExt, stream};
use tokio_util::task::AbortOnDropHandle;

use super::file_index::{Entry, hash, mark_untouched};
use super::layout::{BLOCK_BYTES, ListedFile, Manifest, damaged, file_key};
use super::skeleton::{SKELETON, Skeleton};
use super::{Control, FileIndex, Head, MissingPages, Wal, control};
use crate::fill::is_mappable;
use crate::machine::{Folder, Folders, Installation, disk_failed, on_disk};

/// How many blocks one task fetches and writes.
const BLOCKS_PER_FETCH: u64 = 256;
const CONCURRENT_FETCHES: usize = 24;

/// What the files of a restored folder have.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Contents {
    Whole,
    /// Those that can be [filled](crate::fill) later may have only their sizes.
    Sparse,
}

impl Contents {
    pub fn for_server_of(installation: &Installation) -> Self {
        if installation.reason_to_download.is_some() { Self::Whole } else { Self::Sparse }
    }

    pub(super) fn leaves_sparse(self, file: &ListedFile) -> bool {
        self == Self::Sparse && is_mappable(&file.path, file.size)
    }
}

pub(crate) struct Restored {
    pub folder: Arc<Folder>,
    pub index: FileIndex,
    pub missing: MissingPages,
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
    contents: Contents,
    progress: &Progress,
) -> Result<Restored> {
    let wal = Wal::read(snapshot).await?;
    let name = head.snapshot.clone();
    let (folder, holding) = on_disk(move || find_folder(&folders, &label, name, contents)).await?;
    let (index, missing) = match holding {
        Holding::Snapshot(index, missing) if wal.next_piece == head.later_piece => {
            return Ok(Restored { folder, index, missing, wal, needs_replay: false });
        }
        Holding::Snapshot(index, missing) => {
            wal.restore(snapshot, head.later_piece, &folder, progress).await?;
            (index, missing)
        }
        Holding::Skeleton(earlier) => {
            let manifest = Arc::new(Manifest::read(snapshot, head).await?);
            let skeleton = Skeleton::of(&manifest, contents)?;
            skeleton.make_folders(&folder, &earlier).await?;
            let files = Files { snapshot, seed: head.seed, manifest, contents, folder: &folder, progress };
            let (index, (), ()) = tokio::try_join!(
                files.fetch_whole(),
                skeleton.make_files(&folder, &earlier, progress),
                wal.restore(snapshot, head.first_piece, &folder, progress)
            )?;
            (index, skeleton.missing_pages())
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
    Ok(Restored { folder, index, missing, wal, needs_replay })
}

/// What a folder has before it is restored.
enum Holding {
    /// The snapshot, but for these pages.
    Snapshot(FileIndex, MissingPages),
    /// The skeleton of an earlier snapshot. That of a new folder is empty.
    Skeleton(FileIndex),
}

/// The parked folder that has the snapshot `name` or a skeleton, or else a new one. Stale ones with the label are removed.
fn find_folder(
    folders: &Folders,
    label: &str,
    name: Option<String>,
    contents: Contents,
) -> io::Result<(Arc<Folder>, Holding)> {
    for (folder, note) in folders.find(label).into_iter().filter_map(|location| folders.claim(location)) {
        if let Some((index, missing)) = name.as_ref().and_then(|name| FileIndex::unpark(&folder, &note, name))
            && (missing.is_empty() || contents == Contents::Sparse)
        {
            return Ok((folder, Holding::Snapshot(index, missing)));
        }
        if let Some((index, _)) = FileIndex::unpark(&folder, &note, SKELETON) {
            return Ok((folder, Holding::Skeleton(index)));
        }
    }
    Ok((folders.create(label)?, Holding::Skeleton(FileIndex::default())))
}

/// Some blocks of the file that has this index in the manifest.
type Part = (usize, Range<u64>);

struct Files<'a> {
    snapshot: &'a Snapshot,
    seed: u64,
    manifest: Arc<Manifest>,
    contents: Contents,
    folder: &'a Arc<Folder>,
    progress: &'a Progress,
}

impl Files<'_> {
    /// Writes the files that are not in the skeleton, and gives the index of all.
    async fn fetch_whole(&self) -> Result<FileIndex> {
        let Manifest { next_number, folders, files, .. } = &*self.manifest;
        let mut hashes = vec![Vec::new(); files.len()];
        let whole = (0..files.len()).filter(|at| !self.contents.leaves_sparse(&files[*at]));
        let batches = batches(whole.map(|at| (at, files[at].size.div_ceil(BLOCK_BYTES))));
        let fetch = |parts| {
            let work =
                fetch(self.snapshot.clone(), self.folder.clone(), self.manifest.clone(), parts, self.seed);
            AbortOnDropHandle::new(tokio::spawn(work))
        };
        let mut fetches = stream::iter(batches).map(fetch).buffered(CONCURRENT_FETCHES);
        while let Some(fetched) = fetches.next().await {
            for (at, more) in fetched.map_err(|panic| disk_failed(io::Error::other(panic)))?? {
                hashes[at].extend(more);
            }
            self.progress.report();
        }
        let entry = |(file, hashes): (&ListedFile, _)| {
            (file.path.clone(), Entry { number: file.number, size: file.size, hashes })
        };
        let files = files.iter().zip(hashes).map(entry).collect();
        Ok(FileIndex { next_number: *next_number, folders: folders.clone(), files })
    }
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
