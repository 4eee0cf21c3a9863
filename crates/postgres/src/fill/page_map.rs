//! Which pages of a folder have come, and which its server has written. `preload/pages.c` shares it.
//!
//! It is a file in memory, with numbers in the machine's own order:
//!
//! | part | content |
//! |---|---|
//! | the head | how many files there are, and how many pages have been read, in 8 bytes each |
//! | the reads | the first pages that were read and the latest, each a file's place and a page's number in 4 bytes |
//! | the files | by device and inode: those two, where its states are, and how many pages it has, in 8 bytes each |
//! | the states | a byte for each page |

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{File, Metadata};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::fs::{MemfdFlags, memfd_create};

use crate::machine::Folder;
use crate::storage::{BLOCK_BYTES, FileIndex, MissingPages, file_key};

const MISSING: u8 = 0;
const FILLED: u8 = 1;
const WRITTEN: u8 = 2;
const HEAD_BYTES: u64 = 16;
const READ_SLOTS: usize = 320 + 64;
const FILE_BYTES: u64 = 32;
/// The folders whose files are segments of 32 pages, about transactions.
const SEGMENTED: [&str; 3] = ["pg_commit_ts/", "pg_multixact/", "pg_xact/"];
const SEGMENT_BYTES: u64 = 32 * BLOCK_BYTES;
/// What `initdb` makes has lower numbers than this.
const FIRST_USER_RELATION: u32 = 16_384;

/// A page of the file that has this place in the map.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct Page {
    pub file: usize,
    pub number: u64,
}

pub(crate) struct PageMap {
    shared: File,
    pub(super) files: Vec<MappedFile>,
    places: BTreeMap<String, usize>,
}

pub(super) struct MappedFile {
    pub path: String,
    /// Its number in the store.
    number: u64,
    identity: (u64, u64),
    states_at: u64,
    /// As of the wake.
    pub page_count: u64,
}

/// Whether a file is one that a server reads and writes by the page, and never renames. The last segment in a folder is
/// read at each start.
pub(crate) fn is_mappable(path: &str, size: u64) -> bool {
    let is_relation = relation_of(path).is_some() && !path.ends_with("_init");
    let is_full_segment = size == SEGMENT_BYTES && SEGMENTED.iter().any(|folder| path.starts_with(folder));
    (is_relation && size.is_multiple_of(BLOCK_BYTES)) || is_full_segment
}

/// The folder and the number of the relation that has this file.
fn relation_of(path: &str) -> Option<(&str, u32)> {
    let (folder, name) = path.rsplit_once('/')?;
    let number = name.split(['_', '.']).next()?.parse().ok()?;
    (folder == "global" || folder.starts_with("base/")).then_some((folder, number))
}

impl MappedFile {
    /// Its folder, if it is a catalog.
    pub fn catalog_folder(&self) -> Option<&str> {
        relation_of(&self.path).filter(|(_, number)| *number < FIRST_USER_RELATION).map(|(folder, _)| folder)
    }

    pub fn is(&self, found: &Metadata) -> bool {
        self.identity == (found.dev(), found.ino())
    }
}

impl PageMap {
    /// Maps the files of `index` that are in `folder`, in which all but the `missing` pages are as stored.
    pub fn new(folder: &Folder, index: &FileIndex, missing: &MissingPages) -> io::Result<Self> {
        let mut files = Vec::new();
        for (path, number, size) in index.files().filter(|(path, _, size)| is_mappable(path, *size)) {
            let found = folder.stat(path)?;
            let (path, identity) = (path.to_owned(), (found.st_dev, found.st_ino));
            files.push(MappedFile { path, number, identity, states_at: 0, page_count: size / BLOCK_BYTES });
        }
        files.sort_by_key(|file| file.identity);
        let mut bytes = (files.len() as u64).to_ne_bytes().to_vec();
        bytes.resize(HEAD_BYTES as usize + 8 * READ_SLOTS, 0);
        let mut states_at = bytes.len() as u64 + FILE_BYTES * files.len() as u64;
        for file in &mut files {
            file.states_at = states_at;
            states_at += file.page_count;
            bytes.extend(
                [file.identity.0, file.identity.1, file.states_at, file.page_count]
                    .map(u64::to_ne_bytes)
                    .concat(),
            );
        }
        bytes.resize(states_at as usize, FILLED);
        for file in &files {
            for run in missing.get(&file.path).into_iter().flatten() {
                bytes[(file.states_at + run.start) as usize..(file.states_at + run.end) as usize]
                    .fill(MISSING);
            }
        }
        let shared = File::from(memfd_create("dormouse.pages", MemfdFlags::CLOEXEC)?);
        shared.write_all_at(&bytes, 0)?;
        let places = files.iter().enumerate().map(|(place, file)| (file.path.clone(), place)).collect();
        Ok(Self { shared, files, places })
    }

    /// What a server inherits.
    pub fn shared(&self) -> &File {
        &self.shared
    }

    fn read(&self, at: u64, length: u64) -> Vec<u8> {
        let mut bytes = vec![0; length as usize];
        self.shared.read_exact_at(&mut bytes, at).expect("it is in memory, and never shrinks");
        bytes
    }

    fn states(&self, file: usize, pages: Range<u64>) -> Vec<u8> {
        let MappedFile { states_at, page_count, .. } = self.files[file];
        self.read(
            states_at + pages.start.min(page_count),
            pages.end.min(page_count).saturating_sub(pages.start),
        )
    }

    /// Those of these pages that have not come.
    pub(super) fn missing(&self, file: usize, pages: Range<u64>) -> Vec<Page> {
        let states = (pages.start..).zip(self.states(file, pages));
        states.filter(|(_, state)| *state == MISSING).map(|(number, _)| Page { file, number }).collect()
    }

    /// The caller has the file's lock, and has written these pages, which were missing.
    pub(super) fn mark_filled(&self, file: usize, pages: Range<u64>) -> io::Result<()> {
        self.shared.write_all_at(
            &vec![FILLED; (pages.end - pages.start) as usize],
            self.files[file].states_at + pages.start,
        )
    }

    /// For each page that the file at `path` had at the wake, whether its server may have changed it. None unless that
    /// file is mapped, and is the one that was `found`.
    pub fn written(&self, path: &str, found: &Metadata) -> Option<Vec<bool>> {
        let place = *self.places.get(path).filter(|place| self.files[**place].is(found))?;
        Some(self.states(place, 0..u64::MAX).into_iter().map(|state| state == WRITTEN).collect())
    }

    /// All the pages that have not come.
    pub fn all_missing(&self) -> MissingPages {
        let runs = |(place, file): (usize, &MappedFile)| {
            let mut runs = Vec::new();
            let mut start = 0;
            for run in self.states(place, 0..u64::MAX).chunk_by(|a, b| a == b) {
                let end = start + run.len() as u64;
                runs.extend((run[0] == MISSING).then_some(start..end));
                start = end;
            }
            (!runs.is_empty()).then(|| (file.path.clone(), runs))
        };
        self.files.iter().enumerate().filter_map(runs).collect()
    }

    /// How many pages are on disk, and how many there are.
    pub(super) fn counts(&self) -> (u64, u64) {
        let all = self.files.iter().map(|file| file.page_count).sum();
        let states = self.read(self.files.first().map_or(0, |file| file.states_at), all);
        (states.into_iter().filter(|state| *state != MISSING).count() as u64, all)
    }

    /// It is 100 only once no page is missing.
    pub fn filled_pct(&self) -> u8 {
        let (present, all) = self.counts();
        (present * 100).checked_div(all).map_or(100, |pct| pct as u8)
    }

    pub(super) fn key_of(&self, page: Page) -> u64 {
        file_key(self.files[page.file].number, page.number)
    }

    /// The missing pages that have these keys, in order.
    pub(super) fn pages_of(&self, keys: Vec<u64>) -> Vec<Page> {
        let first_keys: BTreeMap<u64, usize> =
            (0..self.files.len()).map(|file| (self.key_of(Page { file, number: 0 }), file)).collect();
        let missing = |key: u64| {
            let (first, file) = first_keys.range(..=key).next_back()?;
            self.missing(*file, key - first..key - first + 1).pop()
        };
        BTreeSet::from_iter(keys).into_iter().filter_map(missing).collect()
    }

    /// The keys of the first pages that the server read, and of the latest.
    pub fn keys_read(&self) -> Vec<u64> {
        let count = u64::from_ne_bytes(self.read(8, 8).try_into().expect("it is 8 bytes"));
        let slots = self.read(HEAD_BYTES, 8 * count.min(READ_SLOTS as u64));
        let numbers: Vec<u32> = slots.as_chunks().0.iter().copied().map(u32::from_ne_bytes).collect();
        let pages = numbers
            .as_chunks()
            .0
            .iter()
            .map(|&[file, number]| Page { file: file as usize, number: number.into() });
        pages.filter(|page| page.file < self.files.len()).map(|page| self.key_of(page)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn relation_files_and_full_segments_are_mapped() {
        for (path, pages, expected) in [
            ("base/5/1259", 3, true),
            ("base/5/16400.2", 3, true),
            ("global/1262_vm", 1, true),
            ("base/5/16400_init", 1, false),
            ("base/5/pg_filenode.map", 1, false),
            ("pg_xact/0000", 32, true),
            ("pg_xact/0001", 31, false),
            ("pg_stat/pgstat.stat", 32, false),
        ] {
            assert_eq!(is_mappable(path, pages * BLOCK_BYTES), expected, "{path}");
        }
    }
}
