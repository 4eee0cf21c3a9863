//! What the other processes of one server use of the temporary folder.
//!
//! Each keeps a note there for each database that uses much, with the number of bytes. A note is locked for as long as
//! its process lives. A folder that cannot be read or written fails the temporary files themselves, so errors here are ignored.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use crate::DatabaseName;

/// Notes are in whole steps of this size, or of a 64th of a smaller budget.
const MAX_STEP_BYTES: u64 = 8 << 20;

pub(super) struct Siblings {
    folder: PathBuf,
    /// A note is named `PREFIX.DATABASE.RANDOM`.
    prefix: String,
    step: u64,
    notes: HashMap<DatabaseName, NamedTempFile>,
}

/// What the others use.
#[derive(Clone, Copy, Default)]
pub(super) struct Usage {
    pub in_all: u64,
    pub of_database: u64,
}

impl Siblings {
    pub fn new(folder: PathBuf, server: &str, total: u64) -> Self {
        let step = (total / 64).clamp(1, MAX_STEP_BYTES);
        Self { folder, prefix: format!("dormouse-{server}."), step, notes: HashMap::new() }
    }

    /// Whether the two amounts are in different steps.
    pub fn is_step_between(&self, before: u64, after: u64) -> bool {
        before / self.step != after / self.step
    }

    /// Tells the others that `db` uses this much here.
    pub fn publish(&mut self, db: &DatabaseName, bytes: u64) {
        let note = self.notes.remove(db);
        if bytes >= self.step
            && let Ok(note) = note.map_or_else(|| self.create_note(db), Ok)
        {
            let _ = note.as_file().write_all_at(&bytes.to_le_bytes(), 0);
            self.notes.insert(db.clone(), note);
        }
    }

    fn create_note(&self, db: &DatabaseName) -> io::Result<NamedTempFile> {
        let note =
            tempfile::Builder::new().prefix(&format!("{}{db}.", self.prefix)).tempfile_in(&self.folder)?;
        note.as_file().lock()?;
        Ok(note)
    }

    pub fn usage(&self, db: &DatabaseName) -> Usage {
        let mut usage = Usage::default();
        for entry in fs::read_dir(&self.folder).into_iter().flatten().flatten() {
            let name = entry.file_name();
            let Some(rest) = name.to_str().and_then(|name| name.strip_prefix(&self.prefix)) else { continue };
            let is_own = self.notes.values().any(|note| note.path().file_name() == Some(&name));
            // Anyone may put a file in that folder.
            let is_ours = entry
                .metadata()
                .is_ok_and(|file| file.is_file() && file.uid() == rustix::process::geteuid().as_raw());
            let bytes = if is_ours && !is_own { read_note(&entry.path()).unwrap_or(0) } else { 0 };
            usage.in_all += bytes;
            if rest.rsplit_once('.').is_some_and(|(owner, _)| owner == db.as_str()) {
                usage.of_database += bytes;
            }
        }
        usage
    }
}

/// Removes a note whose process has died.
fn read_note(path: &Path) -> io::Result<u64> {
    let note = File::open(path)?;
    let mut bytes = [0; 8];
    // Read first: a note is empty until it is locked, so one that is being made is not taken for dead.
    note.read_exact_at(&mut bytes, 0)?;
    if note.try_lock_shared().is_ok() {
        return fs::remove_file(path).map(|()| 0);
    }
    Ok(u64::from_le_bytes(bytes))
}
