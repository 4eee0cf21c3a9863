//! The keys of a branch's blocks, and what the small ones say.

use std::path::{Component, Path};

use bytes::Bytes;
use dormouse_core::{Error, ErrorCode, Result};
use dormouse_writer::Snapshot;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

/// A server of format 2 is safe only with the guard, so a release that has none must refuse it.
const FORMAT: u32 = 2;
/// PostgreSQL's page, so that a changed page is one changed block.
pub(crate) const BLOCK_BYTES: u64 = 8192;
/// A file has at most 2 to the power of this many blocks. PostgreSQL's end at an eighth of that.
const FILE_BITS: u32 = 20;
const MANIFEST_PART_BYTES: usize = 1 << 20;
/// What a new database's own database is called, until its first wake.
pub(crate) const FIRST_DATABASE: &str = "postgres";

// A wake fetches a layer's lowest keys first.
pub(super) const HEAD: u64 = 0;
pub(super) const TAIL: u64 = 1;
pub(super) const MANIFEST: u64 = 2;
pub(crate) const LOGINS: u64 = PIECES - 1;
pub(super) const PIECES: u64 = 1 << 16;
const FILES: u64 = 1 << 56;

pub(crate) fn file_key(number: u64, block: u64) -> u64 {
    FILES + (number << FILE_BITS) + block
}

pub(super) const MAX_FILE_BYTES: u64 = BLOCK_BYTES << FILE_BITS;

/// What a branch says of itself.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Head {
    pub(super) format: u32,
    pub major: u32,
    /// Seeds the hashes of its blocks, so that nobody can make two pages collide.
    pub(super) seed: u64,
    /// The database that clients get, and the Dormouse database that it was last named for.
    pub database: String,
    pub named_for: String,
    /// Names the files' content. None while they are a mix of two snapshots.
    pub(super) snapshot: Option<String>,
    /// The timeline that took the snapshot.
    pub taken_by: String,
    pub(super) manifest_parts: u64,
    /// Where replay starts.
    pub(super) redo: u64,
    /// The first piece of WAL that is kept, and the first that came after the snapshot.
    pub(super) first_piece: u64,
    pub(super) later_piece: u64,
    /// The versions of the libraries by which its indexes are sorted.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub collations: String,
    /// The timeline whose passwords its roles have.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub passwords_of: String,
    /// Its last writer stopped before the branch's record had all that was committed.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub must_publish: bool,
    /// The init forks of the unlogged relations that the snapshot has whole, and that nothing has written since.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub whole_unlogged: Vec<String>,
}

impl Head {
    pub fn new(major: u32, seed: u64, collations: String) -> Self {
        Self {
            format: FORMAT,
            major,
            seed,
            collations,
            database: FIRST_DATABASE.to_owned(),
            ..Self::default()
        }
    }

    /// Makes it one of the present format, and says whether it was older.
    pub fn upgrade(&mut self) -> bool {
        std::mem::replace(&mut self.format, FORMAT) < FORMAT
    }

    /// None for a database that has never run.
    pub async fn read(snapshot: &Snapshot) -> Result<Option<Self>> {
        let Some(block) = snapshot.read(HEAD).await? else { return Ok(None) };
        let json: serde_json::Value = serde_json::from_slice(&block).map_err(|_| damaged("head"))?;
        if json["format"].as_u64() > Some(FORMAT.into()) {
            return Err(Error::new(
                ErrorCode::NewerFormat,
                "a newer release of Dormouse wrote this database; upgrade",
            ));
        }
        let is_sound = |head: &Self| {
            head.manifest_parts < LOGINS - MANIFEST && head.whole_unlogged.iter().all(is_inside)
        };
        let head = serde_json::from_value::<Self>(json).ok().filter(is_sound);
        head.map(Some).ok_or_else(|| damaged("head"))
    }

    pub(super) fn encode(&self) -> Bytes {
        serde_json::to_vec(self).expect("it is plain data").into()
    }
}

/// All that a snapshot has but its files' content.
#[derive(Serialize, Deserialize)]
pub(super) struct Manifest {
    /// The control file, as it was before any other file was read.
    pub control: ByteBuf,
    pub next_number: u64,
    pub folders: Vec<String>,
    pub files: Vec<ListedFile>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct ListedFile {
    pub path: String,
    pub number: u64,
    pub size: u64,
    /// Format 1 has a hash of all the file here, which nobody can make of a file that is only partly on disk.
    #[serde(default, skip_serializing)]
    _digest: IgnoredAny,
}

impl ListedFile {
    pub fn new(path: String, number: u64, size: u64) -> Self {
        Self { path, number, size, _digest: IgnoredAny }
    }
}

impl Manifest {
    pub async fn read(snapshot: &Snapshot, head: &Head) -> Result<Self> {
        let parts = snapshot.read_many(&Vec::from_iter(MANIFEST..MANIFEST + head.manifest_parts)).await?;
        let manifest =
            rmp_serde::from_slice::<Self>(&parts.into_iter().flatten().collect::<Vec<_>>().concat());
        manifest.ok().filter(Self::is_sound).ok_or_else(|| damaged("list of files"))
    }

    /// Whether all that it names lies inside a data directory.
    fn is_sound(&self) -> bool {
        let fits = |file: &ListedFile| file.size <= MAX_FILE_BYTES && file.number < self.next_number;
        self.next_number < 1 << 40
            && self.folders.iter().all(is_inside)
            && self.files.iter().all(|file| is_inside(&file.path) && fits(file))
    }

    pub fn encode(&self) -> Vec<(u64, Bytes)> {
        let bytes = rmp_serde::to_vec(self).expect("it is plain data");
        (MANIFEST..).zip(bytes.chunks(MANIFEST_PART_BYTES).map(Bytes::copy_from_slice)).collect()
    }
}

/// The size of the databases that have these files, but for the two templates.
pub(super) fn databases_size<'a>(files: impl Iterator<Item = (&'a str, u64)>) -> u64 {
    let is_counted = |path: &str| {
        path.starts_with("base/") && !path.starts_with("base/1/") && !path.starts_with("base/4/")
    };
    files.filter(|(path, _)| is_counted(path)).map(|(_, size)| size).sum()
}

/// The same for a branch, as of its last snapshot. None if it has never run.
pub(crate) async fn stored_size(snapshot: &Snapshot) -> Result<Option<u64>> {
    let Some(head) = Head::read(snapshot).await? else { return Ok(None) };
    let manifest = Manifest::read(snapshot, &head).await?;
    Ok(Some(databases_size(manifest.files.iter().map(|file| (file.path.as_str(), file.size)))))
}

fn is_inside(path: &impl AsRef<Path>) -> bool {
    path.as_ref().components().all(|it| matches!(it, Component::Normal(_)))
}

pub(crate) fn damaged(what: &str) -> Error {
    let message =
        format!("the database's {what} is damaged; check the database, or reset to an earlier point");
    Error::new(ErrorCode::Corrupt, message)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The list has no field names, so the order of the fields is part of the format. Never change these bytes.
    #[test]
    fn the_blocks_of_format_1_are_read() {
        let list = b"\x94\xc4\x02pg\x09\x91\xa4base\x91\x94\xa6base/1\x03\xcd\x20\x00\xc4\x10\0\0\0\0\0\0\0\0\0\0\0\0\0\0\x01\x02";
        let manifest: Manifest = rmp_serde::from_slice(list).unwrap();
        let ListedFile { path, number, size, .. } = &manifest.files[0];
        assert_eq!(
            (&manifest.control[..], manifest.next_number, &*manifest.folders[0]),
            (&b"pg"[..], 9, "base")
        );
        assert_eq!((&**path, *number, *size), ("base/1", 3, 8192));
        let without_digest = b"\x94\xc4\x02pg\x09\x91\xa4base\x91\x93\xa6base/1\x03\xcd\x20\x00";
        assert_eq!(manifest.encode(), [(2, Bytes::from_static(without_digest))]);
        assert_eq!(rmp_serde::from_slice::<Manifest>(without_digest).unwrap().files[0].size, 8192);

        let head = r#"{"format":1,"major":15,"seed":7,"database":"app","named_for":"app","snapshot":"s","taken_by":"t","manifest_parts":1,"redo":8,"first_piece":2,"later_piece":3}"#;
        assert_eq!(serde_json::from_str::<Head>(head).unwrap().encode(), head);
        assert_eq!((HEAD, TAIL, PIECES, file_key(3, 5)), (0, 1, 65_536, 0x0100_0000_0030_0005));
    }

    #[test]
    fn a_manifest_that_reaches_outside_its_folder_is_refused() {
        for (path, is_sound) in
            [("base/1/2", true), ("../x", false), ("/etc/x", false), ("base/../../x", false)]
        {
            let files = vec![ListedFile::new(path.into(), 0, 1)];
            let manifest = Manifest { control: ByteBuf::new(), next_number: 1, folders: Vec::new(), files };
            assert_eq!(manifest.is_sound(), is_sound, "{path}");
        }
    }
}
