//! Finding the blocks of a data directory that differ from the stored ones.

use std::collections::BTreeMap;
use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use bytes::Bytes;

use super::file_index::{Entry, FileIndex, HASH_BYTES, hash, is_untouched};
use super::layout::{BLOCK_BYTES, MAX_FILE_BYTES, file_key};
use crate::fill::PageMap;

/// Folders whose content a server makes anew, or that is stored another way.
const KEPT_EMPTY: [&str; 8] = [
    "pg_dynshmem",
    "pg_notify",
    "pg_replslot",
    "pg_serial",
    "pg_snapshots",
    "pg_stat_tmp",
    "pg_subtrans",
    "pg_wal",
];

/// What is known of the stored blocks.
pub(super) struct Stored<'a> {
    pub index: &'a FileIndex,
    /// The blocks of the pages that were written to may not be as the index says.
    pub is_index_stale: bool,
    /// Says which pages were not written to. Those are as stored, and may not be on disk.
    pub map: Option<&'a PageMap>,
}

impl Stored<'_> {
    pub const NOTHING: Self = Self {
        index: &FileIndex { next_number: 0, folders: Vec::new(), files: BTreeMap::new() },
        is_index_stale: false,
        map: None,
    };
}

type Emit<'a> = dyn FnMut(u64, Bytes) -> io::Result<()> + 'a;

/// Gives `emit` each block that is not stored, and returns the folder's index. Keys rise.
pub(super) fn scan(
    folder: &Path,
    stored: &Stored<'_>,
    seed: u64,
    emit: &mut Emit<'_>,
) -> io::Result<FileIndex> {
    let Listing { folders, files } = Listing::of(folder)?;
    let mut new = FileIndex { next_number: stored.index.next_number, folders, files: BTreeMap::new() };
    let mut files = Vec::from_iter(files);
    files.sort_by_cached_key(|(path, _)| stored.index.files.get(path).map_or(u64::MAX, |known| known.number));
    for (path, found) in files {
        let known = stored.index.files.get(&path);
        let written = |found: &Metadata| stored.map.filter(|_| known.is_some())?.written(&path, found);
        let is_as_at_wake = |written: Vec<bool>| {
            !written.contains(&true) && found.len() == written.len() as u64 * BLOCK_BYTES
        };
        let is_unchanged = |known: &&Entry| {
            is_untouched(&found, known.size)
                || (found.len() == known.size && written(&found).is_some_and(is_as_at_wake))
        };
        if let Some(known) = known.filter(is_unchanged) {
            new.files.insert(path, known.clone());
            continue;
        }
        let Some(file) = unless_gone(File::open(folder.join(&path)))? else { continue };
        let number = known.map_or(new.next_number, |known| known.number);
        new.next_number += u64::from(known.is_none());
        let hashes = known.filter(|_| !stored.is_index_stale).map_or(&[][..], |known| &known.hashes);
        let written = written(&file.metadata()?).unwrap_or_default();
        let entry = scan_file(&file, number, hashes, &written, seed, emit);
        new.files.insert(path.clone(), entry.map_err(|cause| io::Error::other(format!("{path}: {cause}")))?);
    }
    Ok(new)
}

/// Reads the pages that may have been `written`, and those beyond, and emits the ones that lack the stored `hashes`.
fn scan_file(
    file: &File,
    number: u64,
    hashes: &[u8],
    written: &[bool],
    seed: u64,
    emit: &mut Emit<'_>,
) -> io::Result<Entry> {
    let mut entry = Entry { number, ..Entry::default() };
    let mut buffer = [0; BLOCK_BYTES as usize];
    // What a running server adds after a short read is in its WAL.
    while entry.size.is_multiple_of(BLOCK_BYTES) {
        let page = entry.size / BLOCK_BYTES;
        let stored_hash = hashes.as_chunks().0.get(page as usize).unwrap_or(&[0; HASH_BYTES]);
        if written.get(page as usize) == Some(&false) {
            entry.hashes.extend(stored_hash);
            entry.size += BLOCK_BYTES;
            continue;
        }
        let length = file.read_at(&mut buffer, entry.size)?;
        let block = &buffer[..length];
        if block.is_empty() {
            break;
        }
        if entry.size == MAX_FILE_BYTES {
            return Err(io::Error::other("it is too large"));
        }
        let its_hash = hash(block, seed).to_le_bytes();
        if *stored_hash != its_hash {
            emit(file_key(number, page), Bytes::copy_from_slice(block))?;
        }
        entry.hashes.extend(its_hash);
        entry.size += block.len() as u64;
    }
    Ok(entry)
}

/// Fails if the folder is being wiped. Otherwise its missing files would be stored as dropped tables.
///
/// Each database has a `PG_VERSION` for as long as it exists. A wipe that has taken none of those yet is still
/// taking other files.
pub(super) fn check_whole(folder: &Path, old: &FileIndex, new: &FileIndex) -> io::Result<()> {
    let Listing { folders, files } = Listing::of(folder)?;
    let is_database =
        |path: &&String| path.strip_prefix("base/").is_some_and(|remaining| !remaining.contains('/'));
    let versions = folders.iter().filter(is_database).map(|database| format!("{database}/PG_VERSION"));
    let mut needed =
        versions.chain(["PG_VERSION", "base/1/PG_VERSION", "global/pg_filenode.map"].map(str::to_owned));
    let kept = new.files.keys().filter(|path| old.files.contains_key(*path)).cloned();
    match needed.by_ref().chain(kept).find(|path| !files.contains_key(path) || !new.files.contains_key(path))
    {
        Some(path) => Err(io::Error::other(format!("{path} came or went during a snapshot"))),
        None => Ok(()),
    }
}

/// The keys that `old` has and `new` does not.
pub(super) fn removed<'a>(old: &'a FileIndex, new: &'a FileIndex) -> impl Iterator<Item = u64> + 'a {
    old.files.iter().flat_map(|(path, old)| {
        let kept = new.files.get(path).map_or(0, |new| new.size.div_ceil(BLOCK_BYTES));
        file_key(old.number, kept)..file_key(old.number, old.size.div_ceil(BLOCK_BYTES))
    })
}

/// What of a folder belongs in a snapshot, by paths within it.
#[derive(Default)]
struct Listing {
    /// Each comes after the one that holds it.
    folders: Vec<String>,
    files: BTreeMap<String, Metadata>,
}

impl Listing {
    fn of(root: &Path) -> io::Result<Self> {
        let mut listing = Self::default();
        let mut pending = vec![String::new()];
        while let Some(within) = pending.pop() {
            for entry in unless_gone(fs::read_dir(root.join(&within)))?.into_iter().flatten() {
                let entry = entry?;
                let name = entry.file_name().into_string().ok().filter(|name| !is_transient(name));
                let Some((name, found)) = name.zip(unless_gone(entry.metadata())?) else { continue };
                let path = format!("{within}{name}");
                if found.is_dir() {
                    if !KEPT_EMPTY.contains(&path.as_str()) {
                        pending.push(format!("{path}/"));
                    }
                    listing.folders.push(path);
                } else if found.is_file() && (!within.is_empty() || name == "PG_VERSION") {
                    listing.files.insert(path, found);
                }
            }
        }
        listing.folders.sort();
        Ok(listing)
    }
}

/// Temporary tables and files, caches, and the control file, which is stored another way.
fn is_transient(name: &str) -> bool {
    name.strip_prefix('t')
        .is_some_and(|remaining| remaining.starts_with(|first: char| first.is_ascii_digit()))
        || ["pgsql_tmp", "pg_internal.init", "pg_control"].iter().any(|start| name.starts_with(start))
}

/// A running server drops files at any time.
fn unless_gone<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
        result => result.map(Some),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn changes(folder: &Path, old: &FileIndex) -> (FileIndex, Vec<u64>) {
        let mut keys = Vec::new();
        let new = scan(folder, &Stored { index: old, ..Stored::NOTHING }, 7, &mut |key, _| {
            keys.push(key);
            Ok(())
        });
        (new.unwrap(), keys)
    }

    #[test]
    fn only_changed_blocks_are_stored_and_a_wipe_is_not_taken_for_dropped_tables() {
        let folder = tempfile::tempdir().unwrap();
        let root = folder.path();
        let write = |path: &str, bytes: &[u8]| {
            fs::create_dir_all(folder.path().join(path).parent().unwrap()).unwrap();
            fs::write(folder.path().join(path), bytes).unwrap();
        };
        let mut table = vec![1; 3 * BLOCK_BYTES as usize];
        for path in
            ["PG_VERSION", "base/1/PG_VERSION", "global/pg_filenode.map", "base/1/t3_9", "pg_wal/x", "a.pid"]
        {
            write(path, b"x");
        }
        write("base/1/7", &table);
        let (old, keys) = changes(root, &FileIndex::default());
        assert!(keys.len() == 6 && keys.is_sorted(), "{keys:?}");

        table[9000] = 2;
        write("base/1/7", &table[..2 * BLOCK_BYTES as usize]);
        let (new, keys) = changes(root, &old);
        assert_eq!((keys, Vec::from_iter(removed(&old, &new))), (vec![file_key(1, 1)], vec![file_key(1, 2)]));
        check_whole(root, &old, &new).unwrap();

        write("base/1/0", b"a new file, whose name comes first");
        assert_eq!(changes(root, &old).1, [file_key(1, 1), file_key(4, 0)]);

        fs::remove_file(root.join("base/1/7")).unwrap();
        check_whole(root, &old, &new).unwrap_err();
        check_whole(root, &old, &changes(root, &old).0).unwrap();
        fs::remove_file(root.join("base/1/PG_VERSION")).unwrap();
        check_whole(root, &old, &changes(root, &old).0).unwrap_err();
    }
}
