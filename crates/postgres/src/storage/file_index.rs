//! What a folder is known to hold, and parking it for a later wake.
//!
//! A file that equals its stored copy is given a date in 1970. Any write changes that, however soon it comes
//! and however coarse the file system's clock is, so such a file need not be read again.

use std::collections::BTreeMap;
use std::fs::{self, File, Metadata};
use std::io;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, UNIX_EPOCH};

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_128_with_seed};

use super::layout::{BLOCK_BYTES, ListedFile, Manifest, databases_size};
use super::scan::Stored;
use super::{Control, control, wal};
use crate::machine::Folder;

/// In seconds. It is even, for file systems that count in twos.
const UNTOUCHED: u64 = 1_000_000;
/// About what a file takes on disk beside its content.
const FILE_OVERHEAD: u64 = 512;
pub(super) const HASH_BYTES: usize = 16;

/// The pages that a folder's files lack, by the files' paths.
pub(crate) type MissingPages = BTreeMap<String, Vec<Range<u64>>>;

/// The stored snapshot, in enough detail to tell which blocks of a folder differ from it.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct FileIndex {
    pub(super) next_number: u64,
    pub(super) folders: Vec<String>,
    pub(super) files: BTreeMap<String, Entry>,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Entry {
    pub number: u64,
    pub size: u64,
    /// The hashes of its blocks, one after another. One that is zero or absent is not known.
    #[serde(with = "serde_bytes")]
    pub hashes: Vec<u8>,
}

#[derive(Serialize, Deserialize)]
struct Note {
    /// Nothing is synced, so a folder is good only until the machine restarts.
    boot: String,
    snapshot: String,
    /// The files that are not in the index, and their sizes.
    others: Vec<(String, u64)>,
    index: FileIndex,
    missing: MissingPages,
}

pub(super) fn hash(bytes: &[u8], seed: u64) -> u128 {
    xxh3_128_with_seed(bytes, seed)
}

pub(super) fn mark_untouched(file: &File) -> io::Result<()> {
    file.set_modified(UNIX_EPOCH + Duration::from_secs(UNTOUCHED))
}

pub(super) fn is_untouched(file: &Metadata, size: u64) -> bool {
    (file.mtime(), file.mtime_nsec(), file.len()) == (UNTOUCHED as i64, 0, size)
}

fn is_untouched_in(folder: &Folder, path: &str, size: u64) -> io::Result<bool> {
    let file = folder.stat(path)?;
    Ok((file.st_mtime, file.st_mtime_nsec, file.st_size as u64) == (UNTOUCHED as i64, 0, size))
}

fn boot() -> Option<String> {
    fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()
}

impl FileIndex {
    /// The index of a folder that is stored nowhere.
    pub fn of(folder: &Folder) -> io::Result<Self> {
        super::scan::scan(folder.path(), &Stored::NOTHING, 0, &mut |_, _| Ok(()))
    }

    /// The path, the number and the size of each file.
    pub fn files(&self) -> impl Iterator<Item = (&str, u64, u64)> {
        self.files.iter().map(|(path, entry)| (path.as_str(), entry.number, entry.size))
    }

    pub(super) fn manifest(&self, control: &Control) -> Manifest {
        let files =
            self.files().map(|(path, number, size)| ListedFile::new(path.to_owned(), number, size)).collect();
        let control = control.bytes.clone().into();
        Manifest { control, next_number: self.next_number, folders: self.folders.clone(), files }
    }

    /// The size of its databases, as listings show it.
    pub fn databases_size(&self) -> u64 {
        databases_size(self.files().map(|(path, _, size)| (path, size)))
    }

    pub(super) fn size(&self) -> u64 {
        self.files.values().map(|entry| entry.size).sum()
    }

    /// Leaves a folder that holds exactly this but for the `missing` pages, and whose server has ended, for a wake from `snapshot`.
    pub fn park(self, folder: &Folder, snapshot: &str, missing: MissingPages) -> io::Result<()> {
        let mut others = Vec::new();
        for path in wal::segments(folder.path())?.into_iter().chain([control::PATH.to_owned()]) {
            others.push((path.clone(), fs::metadata(folder.path().join(path))?.len()));
        }
        let note = Note {
            boot: boot().unwrap_or_default(),
            snapshot: snapshot.to_owned(),
            others,
            index: self,
            missing,
        };
        for (path, size) in note.files() {
            if !is_untouched_in(folder, path, size)? {
                mark_untouched(&File::open(folder.path().join(path))?)?;
            }
        }
        let bytes = rmp_serde::to_vec(&note).map_err(io::Error::other)?;
        let holes: u64 = note.missing.values().flatten().map(|run| (run.end - run.start) * BLOCK_BYTES).sum();
        folder.park(
            note.files().map(|(_, size)| size + FILE_OVERHEAD).sum::<u64>().saturating_sub(holes),
            &[&xxh3_64(&bytes).to_le_bytes(), &bytes[..]].concat(),
        )
    }

    /// The index in a parked folder's `note`, if the folder holds `snapshot` and nothing has touched it since.
    pub fn unpark(folder: &Folder, note: &[u8], snapshot: &str) -> Option<(Self, MissingPages)> {
        let (checksum, bytes) = note.split_first_chunk()?;
        if *checksum != xxh3_64(bytes).to_le_bytes() {
            return None;
        }
        let note: Note = rmp_serde::from_slice(bytes).ok()?;
        let is_current = note.snapshot == snapshot
            && Some(&note.boot) == boot().as_ref()
            && folder.is_usable()
            && note.index.folders.iter().all(|path| folder.stat(path).is_ok())
            && note.files().all(|(path, size)| is_untouched_in(folder, path, size).unwrap_or(false));
        is_current.then_some((note.index, note.missing))
    }
}

impl Note {
    fn files(&self) -> impl Iterator<Item = (&String, u64)> {
        let listed = self.index.files.iter().map(|(path, entry)| (path, entry.size));
        listed.chain(self.others.iter().map(|(path, size)| (path, *size)))
    }
}
