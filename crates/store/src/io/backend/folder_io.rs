//! Atomic, durable writes to a folder that several processes share.
//!
//! An ordinary object is a file. It is written and synced under `.staging/`, then linked or renamed
//! into place.
//!
//! A record, which can be replaced if unchanged, is a folder with its content in `data-V` and an empty
//! `current-V`. A replacement adds `data-NEW` and renames `current-OLD` to `current-NEW`, which only
//! one racer can do. There is no lock, so a paused process blocks nobody.

use std::fs::{self, File};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::io::paths;

const STAGING: &str = ".staging";
/// A staged file this old was left by a crash. If its writer is only paused, its write fails.
const STALE: Duration = Duration::from_secs(3600);
/// Tries of a step that another process can disturb.
const MAX_RACES: usize = 64;

/// An object, opened.
pub(super) struct Opened {
    pub file: File,
    /// A record's version.
    pub version: Option<String>,
}

/// A store's folder. All methods block, and take keys with `/` between their parts.
#[derive(Debug)]
pub(super) struct Folder {
    pub root: PathBuf,
    /// A folder that is there for as long as the store is.
    landmark: PathBuf,
}

impl Folder {
    pub fn open(root: &Path) -> io::Result<Self> {
        check_layout(root)?;
        fs::create_dir_all(root.join(STAGING))?;
        let root = root.canonicalize()?;
        root.ancestors()
            .take(2)
            .try_for_each(|folder| sync(folder).or_else(|error| allow(error, ErrorKind::PermissionDenied)))?;
        for entry in fs::read_dir(root.join(STAGING))?.flatten() {
            let age =
                entry.metadata().and_then(|meta| meta.modified()).ok().and_then(|time| time.elapsed().ok());
            if age.is_some_and(|age| age > STALE) {
                drop(Staged(entry.path()));
            }
        }
        Ok(Self { landmark: root.join(STAGING), root })
    }

    pub fn open_to_read(root: &Path) -> io::Result<Self> {
        let root = root.canonicalize()?;
        fs::read_dir(&root)?;
        check_layout(&root)?;
        Ok(Self { landmark: root.clone(), root })
    }

    /// Fails if the folder was moved or unmounted: then every object would seem absent.
    fn check_present(&self) -> io::Result<()> {
        if self.landmark.is_dir() {
            return Ok(());
        }
        Err(io::Error::other(format!("the folder {} is gone", self.root.display())))
    }

    /// Opens an object. With `settle`, it first makes sure that a power cut cannot take the object back.
    pub fn read(&self, key: &str, settle: bool) -> io::Result<Option<Opened>> {
        let path = self.root.join(key);
        let opened = if is_record(key) {
            open_record(&path)?
        } else {
            absent_as_none(File::open(&path))?.map(|file| Opened { file, version: None })
        };
        match &opened {
            None => self.check_present()?,
            Some(_) if settle => {
                if is_record(key) {
                    absent_as_none(sync(&path))?;
                }
                absent_as_none(sync(parent(&path)))?;
            }
            Some(_) => {}
        }
        Ok(opened)
    }

    /// Creates an object, and returns its version. Fails with `AlreadyExists` if it is there.
    pub fn create(&self, key: &str, parts: &[bytes::Bytes]) -> io::Result<String> {
        let (staged, version) = self.stage()?;
        if is_record(key) {
            fs::create_dir(&staged.0)?;
            write_synced(&staged.0.join(format!("data-{version}")), parts)?;
            write_synced(&staged.0.join(format!("current-{version}")), &[])?;
            sync(&staged.0)?;
            self.place(key, |path| {
                fs::rename(&staged.0, path).map_err(|error| match error.kind() {
                    ErrorKind::DirectoryNotEmpty => ErrorKind::AlreadyExists.into(),
                    _ => error,
                })
            })?;
        } else {
            write_synced(&staged.0, parts)?;
            self.place(key, |path| fs::hard_link(&staged.0, path))?;
        }
        Ok(version)
    }

    /// Writes an ordinary object, whether or not it is there.
    pub fn overwrite(&self, key: &str, parts: &[bytes::Bytes]) -> io::Result<()> {
        let (staged, _) = self.stage()?;
        write_synced(&staged.0, parts)?;
        self.place(key, |path| fs::rename(&staged.0, path))
    }

    /// Replaces a record if it is still at version `old`, and returns its new version.
    pub fn replace(&self, key: &str, old: &str, parts: &[bytes::Bytes]) -> io::Result<Option<String>> {
        let folder = self.root.join(key);
        let (staged, new) = self.stage()?;
        write_synced(&staged.0, parts)?;
        let data = Staged(folder.join(format!("data-{new}")));
        if absent_as_none(fs::rename(&staged.0, &data.0))?.is_none() {
            return Ok(None);
        }
        // The content must be on disk before the name that points at it.
        sync(&folder)?;
        let switch = fs::rename(folder.join(format!("current-{old}")), folder.join(format!("current-{new}")));
        if matches!(&switch, Err(error) if error.kind() == ErrorKind::NotFound) {
            return Ok(None);
        }
        data.keep();
        switch?;
        sync(&folder)?;
        drop(Staged(folder.join(format!("data-{old}"))));
        Ok(Some(new))
    }

    pub fn delete(&self, key: &str) -> io::Result<()> {
        let path = self.root.join(key);
        if is_record(key) {
            let (staged, _) = self.stage()?;
            absent_as_none(fs::rename(&path, &staged.0))?;
        } else if absent_as_none(fs::remove_file(&path))?.is_none() {
            self.check_present()?;
        }
        for folder in path.ancestors().skip(1).take_while(|folder| *folder != self.root) {
            if fs::remove_dir(folder).is_err() {
                break;
            }
        }
        Ok(())
    }

    /// The keys under `prefix`, in order.
    pub fn keys(&self, prefix: &str) -> io::Result<Vec<String>> {
        let mut keys = Vec::new();
        let mut folders = vec![prefix.to_owned()];
        // A record is one object, so nothing lies under it.
        folders.retain(|folder| !is_record(folder));
        while let Some(folder) = folders.pop() {
            let Some(entries) = absent_as_none(fs::read_dir(self.root.join(&folder)))? else { continue };
            for entry in entries {
                let Some(entry) = absent_as_none(entry)? else { break };
                let Some(name) = entry.file_name().into_string().ok().filter(|name| !name.starts_with('.'))
                else {
                    continue;
                };
                let key = if folder.is_empty() { name } else { format!("{folder}/{name}") };
                let is_folder = absent_as_none(entry.file_type())?.is_some_and(|kind| kind.is_dir());
                if is_folder && !is_record(&key) { folders.push(key) } else { keys.push(key) }
            }
        }
        self.check_present()?;
        keys.sort_unstable();
        Ok(keys)
    }

    fn stage(&self) -> io::Result<(Staged, String)> {
        self.check_present()?;
        let name = format!("{:016x}", RandomState::new().hash_one(std::process::id()));
        Ok((Staged(self.root.join(STAGING).join(&name)), name))
    }

    /// Runs `link` to put something at `key`, making its folders first if need be, then syncs them.
    fn place(&self, key: &str, link: impl Fn(&Path) -> io::Result<()>) -> io::Result<()> {
        let path = self.root.join(key);
        let folders = || path.ancestors().skip(1).take_while(|folder| folder.starts_with(&self.root));
        for attempt in 0..MAX_RACES {
            if absent_as_none(link(&path))?.is_some() {
                let changed = if attempt == 0 { 1 } else { usize::MAX };
                // A folder that has gone again was emptied by a delete.
                return folders().take(changed).try_for_each(|folder| absent_as_none(sync(folder)).map(drop));
            }
            self.check_present()?;
            // Never the root: a write into a fresh, empty one would be acknowledged and lost.
            for folder in folders().collect::<Vec<_>>().into_iter().rev().skip(1) {
                absent_as_none(
                    fs::create_dir(folder).or_else(|error| allow(error, ErrorKind::AlreadyExists)),
                )?;
            }
        }
        Err(io::Error::other("its folder kept vanishing"))
    }
}

/// Refuses a bucket that was copied into a folder, where each record is a plain file.
fn check_layout(root: &Path) -> io::Result<()> {
    let installation = paths::installation();
    if !root.join(installation.as_ref()).is_file() {
        return Ok(());
    }
    let message = format!(
        "it is a copy of a bucket ({installation} is a file), and a folder keeps records in another layout; {}",
        super::MOVE_A_STORE
    );
    Err(io::Error::new(ErrorKind::InvalidData, message))
}

/// Whether `key` names a record, and not a folder of records or an ordinary object.
pub(super) fn is_record(key: &str) -> bool {
    let mut parts = key.split('/');
    let depth = match (parts.next(), parts.next()) {
        (Some(paths::RECORDS), Some("branches")) => 2,
        (Some(paths::RECORDS), Some("installation" | "prefix-tokens" | "reconciler")) => 0,
        (Some(paths::RECORDS), Some(_)) => 1,
        _ => return false,
    };
    parts.count() == depth
}

fn open_record(folder: &Path) -> io::Result<Option<Opened>> {
    // A listing that races with a replacement may show no version, or one whose data has just gone.
    for _ in 0..MAX_RACES {
        let Some(entries) = absent_as_none(fs::read_dir(folder))? else { return Ok(None) };
        for entry in entries.flatten() {
            let name = entry.file_name();
            let Some(version) = name.to_str().and_then(|name| name.strip_prefix("current-")) else {
                continue;
            };
            if let Some(file) = absent_as_none(File::open(folder.join(format!("data-{version}"))))? {
                return Ok(Some(Opened { file, version: Some(version.to_owned()) }));
            }
        }
        std::thread::yield_now();
    }
    Err(io::Error::new(
        ErrorKind::InvalidData,
        "its folder lacks a matching pair of current-* and data-* files",
    ))
}

/// A file or folder that is removed when this is dropped.
struct Staged(PathBuf);

impl Staged {
    fn keep(mut self) {
        self.0.clear();
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        // What cannot be removed only wastes space.
        if fs::remove_file(&self.0).is_err_and(|error| error.kind() != ErrorKind::NotFound) {
            let _ = fs::remove_dir_all(&self.0);
        }
    }
}

fn write_synced(path: &Path, parts: &[bytes::Bytes]) -> io::Result<()> {
    let mut file = File::create_new(path)?;
    parts.iter().try_for_each(|part| file.write_all(part))?;
    file.sync_all()
}

fn sync(folder: &Path) -> io::Result<()> {
    File::open(folder)?.sync_all()
}

fn parent(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

fn allow(error: io::Error, kind: ErrorKind) -> io::Result<()> {
    if error.kind() == kind { Ok(()) } else { Err(error) }
}

fn absent_as_none<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    result.map(Some).or_else(|error| allow(error, ErrorKind::NotFound).map(|()| None))
}
