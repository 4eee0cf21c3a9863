//! From a branch's blocks to a folder that a server can start in.

use std::fs::File;
use std::io::{self, Read, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use dormouse_wire::Result;
use dormouse_writer::{Progress, Snapshot};
use futures::{StreamExt, TryStreamExt, stream};
use tokio_util::task::AbortOnDropHandle;

use super::layout::{BLOCK_BYTES, ListedFile, Manifest, damaged, file_key};
use super::ledger::{Entry, hash, mark_untouched};
use super::{Control, Head, Ledger, Wal, control};
use crate::host::{Folder, Folders, disk_failed, on_disk};

/// How many blocks one task fetches and writes, and how many such tasks run at once.
const BATCH: (u64, usize) = (256, 24);
/// The same for files that are copied from another folder.
const COPIES: (usize, usize) = (64, 4);

pub(crate) struct Restored {
    pub folder: Arc<Folder>,
    pub ledger: Ledger,
    pub wal: Wal,
    /// Its last writer did not stop cleanly, or it is a copy of a running branch.
    pub needs_replay: bool,
}

/// Lays out `snapshot` in a folder with this label: the one that is parked under it if that is current, or
/// else a new one.
pub(crate) async fn restore(
    folders: Arc<Folders>,
    label: String,
    (snapshot, head): (&Snapshot, &Head),
    progress: &Progress,
) -> Result<Restored> {
    let (wal, its_head) = (Wal::read(snapshot).await?, head.clone());
    let place = on_disk(move || Place::find(&folders, &label, &its_head)).await?;
    let (folder, ledger) = match place {
        Place::Current(folder, ledger) if wal.next_piece == head.later_piece => {
            return Ok(Restored { folder, ledger, wal, needs_replay: false });
        }
        Place::Current(folder, ledger) => {
            wal.restore(snapshot, head.later_piece, &folder, progress).await?;
            (folder, ledger)
        }
        Place::Empty(folder, donors, _stale) => {
            let manifest = Manifest::read(snapshot, head).await?;
            let (files, manifest) = (Files { snapshot, head, folder: &folder, progress }, Arc::new(manifest));
            files.make_folders(manifest.clone()).await?;
            let wal = wal.restore(snapshot, head.first_piece, &folder, progress);
            let (ledger, ()) = tokio::try_join!(files.restore(&manifest, donors.into()), wal)?;
            (folder, ledger)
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
    let place = folder.clone();
    let needs_replay = !on_disk(move || Control::read(place.path())).await?.is_shut_down();
    Ok(Restored { folder, ledger, wal, needs_replay })
}

enum Place {
    Current(Arc<Folder>, Ledger),
    /// With folders that may have some of its files. Those that are ours go once they have served.
    Empty(Arc<Folder>, Vec<PathBuf>, Vec<Arc<Folder>>),
}

impl Place {
    fn find(folders: &Folders, label: &str, head: &Head) -> io::Result<Self> {
        let (mut donors, mut stale) = (folders.find(label), Vec::new());
        for (folder, note) in donors.iter().filter_map(|place| folders.claim(place.clone())) {
            match head.snapshot.as_ref().and_then(|snapshot| Ledger::unpark(&folder, &note, snapshot)) {
                Some(ledger) => return Ok(Self::Current(folder, ledger)),
                None => stale.push(folder),
            }
        }
        if head.taken_by != label {
            donors.splice(0..0, folders.find(&head.taken_by));
        }
        // The digests of a snapshot that is being replaced do not describe its blocks.
        donors.retain(|_| head.snapshot.is_some());
        Ok(Self::Empty(folders.create(label)?, donors, stale))
    }
}

/// Some blocks of the file that has this place in the manifest.
type Part = (usize, Range<u64>);

struct Files<'a> {
    snapshot: &'a Snapshot,
    head: &'a Head,
    folder: &'a Arc<Folder>,
    progress: &'a Progress,
}

impl Files<'_> {
    async fn make_folders(&self, manifest: Arc<Manifest>) -> Result<()> {
        let (folder, mut control) = (self.folder.clone(), manifest.control.to_vec());
        Control::parse(&control).ok_or_else(|| damaged("control file"))?;
        control.resize(control::FILE_BYTES, 0);
        on_disk(move || {
            manifest.folders.iter().try_for_each(|name| folder.make_folder(name))?;
            folder.write(control::PATH, &control)
        })
        .await
    }

    async fn restore(&self, manifest: &Arc<Manifest>, donors: Arc<[PathBuf]>) -> Result<Ledger> {
        let (seed, mut hashes) = (self.head.seed, self.copy(manifest, donors).await?);
        let lacking = (0..hashes.len()).filter(|at| hashes[*at].is_none());
        let batches = batches(lacking.map(|at| (at, manifest.files[at].size.div_ceil(BLOCK_BYTES))));
        let fetch = |parts| {
            let work = fetch(self.snapshot.clone(), self.folder.clone(), manifest.clone(), parts, seed);
            AbortOnDropHandle::new(tokio::spawn(work))
        };
        let mut fetches = stream::iter(batches).map(fetch).buffered(BATCH.1);
        while let Some(fetched) = fetches.next().await {
            for (at, more) in fetched.map_err(|panic| disk_failed(io::Error::other(panic)))?? {
                hashes[at].get_or_insert_default().extend(more);
            }
            self.progress.report();
        }
        let mut ledger = Ledger {
            next_number: manifest.next_number,
            folders: manifest.folders.clone(),
            ..Ledger::default()
        };
        for (ListedFile { path, number, size, digest }, hashes) in manifest.files.iter().cloned().zip(hashes)
        {
            let hashes = hashes.unwrap_or_default();
            if self.head.snapshot.is_some() && hash(&hashes, seed) != digest {
                return Err(damaged(&format!("file {path}")));
            }
            ledger.files.insert(path, Entry { number, size, hashes });
        }
        Ok(ledger)
    }

    /// For each file, the hashes of its blocks if a donor had it.
    async fn copy(&self, manifest: &Arc<Manifest>, donors: Arc<[PathBuf]>) -> Result<Vec<Option<Vec<u8>>>> {
        let count = manifest.files.len();
        if donors.is_empty() {
            return Ok(vec![None; count]);
        }
        let some = |first: usize| {
            let (manifest, donors, folder) = (manifest.clone(), donors.clone(), self.folder.clone());
            let (seed, progress) = (self.head.seed, self.progress.clone());
            on_disk(move || {
                let one = |file| {
                    donors.iter().find_map(|donor| copy(donor, &folder, file, seed, &progress).ok()?)
                };
                Ok(manifest.files.iter().skip(first).take(COPIES.0).map(one).collect::<Vec<_>>())
            })
        };
        stream::iter((0..count).step_by(COPIES.0)).map(some).buffered(COPIES.1).try_concat().await
    }
}

/// The donor's server may be running, so only the digest of what was read says that it is the right file.
fn copy(
    donor: &Path,
    folder: &Folder,
    listed: &ListedFile,
    seed: u64,
    progress: &Progress,
) -> io::Result<Option<Vec<u8>>> {
    let mut from = File::open(donor.join(&listed.path))?;
    if from.metadata()?.len() < listed.size {
        return Ok(None);
    }
    let (mut to, mut hashes, mut left) = (folder.file(&listed.path)?, Vec::new(), listed.size);
    let mut buffer = vec![0; left.min(BATCH.0 * BLOCK_BYTES) as usize];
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
    let (mut batches, mut room) = (Vec::<Vec<Part>>::new(), 0);
    for (at, blocks) in files {
        let mut next = 0;
        loop {
            if room == 0 {
                batches.push(Vec::new());
                room = BATCH.0;
            }
            let end = blocks.min(next + room);
            batches.last_mut().expect("there is room in one").push((at, next..end));
            (room, next) = (room - (end - next).max(1), end);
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
    let keys = |(at, blocks): &Part| {
        let number = manifest.files[*at].number;
        file_key(number, blocks.start)..file_key(number, blocks.end)
    };
    let blocks = snapshot.read_many(&parts.iter().flat_map(keys).collect::<Vec<_>>()).await?;
    let blocks: Vec<Bytes> = blocks.into_iter().collect::<Option<_>>().ok_or_else(|| damaged("snapshot"))?;
    on_disk(move || {
        let (mut blocks, mut content) = (blocks.into_iter(), Vec::new());
        let write = |(at, range): Part| {
            let (listed, mut hashes) = (&manifest.files[at], Vec::new());
            content.clear();
            for (number, block) in range.clone().zip(&mut blocks) {
                // A snapshot that was cut short may have left a block of another length.
                let (start, size) =
                    (content.len(), BLOCK_BYTES.min(listed.size - number * BLOCK_BYTES) as usize);
                content.extend_from_slice(&block);
                content.resize(start + size, 0);
                hashes.extend(hash(&block, seed).to_le_bytes());
            }
            let file = folder.file(&listed.path)?;
            file.write_all_at(&content, range.start * BLOCK_BYTES)?;
            mark_untouched(&file).map(|()| (at, hashes))
        };
        parts.into_iter().map(write).collect()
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
