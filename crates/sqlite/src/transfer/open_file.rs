//! Reads a user's file for an import.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use dormouse_core::{Error, ErrorCode, Result};
use dormouse_files::Compression;
use dormouse_writer::Import;
use futures::StreamExt;
use tempfile::TempDir;
use tokio_util::io::ReaderStream;

use super::{CHUNK_BYTES, spool_failed};

/// The files in which SQLite keeps part of a database's state.
const COMPANIONS: [&str; 2] = ["-wal", "-journal"];
/// How often a database that is in use is copied, in the hope of a copy during which it stands still.
const MAX_COPIES: usize = 3;

/// Opens a SQLite file or a SQL dump for an import.
///
/// If a `-wal` file lies beside it, the import is the database with that log's commits applied; with a
/// `-journal` file, the database with that transaction rolled back. Both are done on a copy in the
/// temporary folder: the user's files are only read.
///
/// First close this process's own connections to the file. Closing it here would drop their POSIX locks.
pub async fn open_import(path: impl AsRef<Path>) -> Result<Import> {
    let path = path.as_ref().to_owned();
    let name = path.display().to_string();
    let context = format!("cannot import {name}");
    let opened = tokio::task::spawn_blocking(move || open(&path)).await;
    let opened = opened.unwrap_or_else(|cause| Err(Error::new(ErrorCode::Crashed, cause.to_string())));
    let Opened { file, size, copy } = opened.map_err(|error| error.context(&context))?;
    let bytes = ReaderStream::with_capacity(tokio::fs::File::from_std(file), CHUNK_BYTES).map(move |chunk| {
        let _kept_until_the_stream_ends = &copy;
        chunk.map_err(|cause| unreadable(cause).context(&context))
    });
    let mut import = Import::new(name, bytes.boxed());
    import.size = size;
    Ok(import)
}

struct Opened {
    file: File,
    /// None for a pipe or a device.
    size: Option<u64>,
    /// The folder that has `file`, if that is a recovered copy.
    copy: Option<TempDir>,
}

fn open(path: &Path) -> Result<Opened> {
    let file = File::open(path).map_err(unreadable)?;
    let metadata = file.metadata().map_err(unreadable)?;
    if metadata.is_dir() {
        return Err(Error::invalid("it is a folder; give a SQLite file or a SQL dump"));
    }
    // SQLite puts the companions beside the file that a link leads to.
    let path = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
    let has_content = |suffix| fs::metadata(beside(&path, suffix)).is_ok_and(|companion| companion.len() > 0);
    refuse_if_packed_without_its_log(&path)?;
    if !metadata.is_file() || !COMPANIONS.into_iter().any(has_content) {
        return Ok(Opened { file, size: metadata.is_file().then_some(metadata.len()), copy: None });
    }
    let (folder, copy) = copy_while_unchanged(&path)?;
    recover(&copy).map_err(|cause| {
        Error::invalid(format!(
            "it cannot be read with the -wal or -journal file beside it ({cause}); copy them again"
        ))
    })?;
    let file = File::open(copy).map_err(spool_failed)?;
    let size = file.metadata().map_err(spool_failed)?.len();
    Ok(Opened { file, size: Some(size), copy: Some(folder) })
}

/// `gzip app.db` leaves `app.db-wal` as it is, and the last commits are there.
fn refuse_if_packed_without_its_log(path: &Path) -> Result<()> {
    let extension = path.extension().unwrap_or_default().to_string_lossy().to_ascii_lowercase();
    let unpacked = path.with_extension("");
    // Beside a database that is still there, the log is that one's.
    if Compression::of_extension(&extension).is_none() || unpacked.exists() {
        return Ok(());
    }
    let logs = COMPANIONS.map(|suffix| [suffix.to_owned(), format!("{suffix}.{extension}")]);
    let mut logs = logs.as_flattened().iter().map(|suffix| beside(&unpacked, suffix));
    match logs.find(|log| fs::metadata(log).is_ok_and(|log| log.len() > 0)) {
        Some(log) => Err(Error::invalid(format!(
            "part of it is in {}; unpack both, and give {}",
            log.display(),
            unpacked.display()
        ))),
        None => Ok(()),
    }
}

fn beside(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

fn copy_while_unchanged(path: &Path) -> Result<(TempDir, PathBuf)> {
    for _ in 0..MAX_COPIES {
        let folder = tempfile::tempdir().map_err(spool_failed)?;
        let before = fingerprint(path)?;
        let copy = folder.path().join("database");
        for suffix in [""].into_iter().chain(COMPANIONS) {
            let mut original = match File::open(beside(path, suffix)) {
                Err(cause) if cause.kind() == io::ErrorKind::NotFound => continue,
                opened => opened.map_err(unreadable)?,
            };
            File::create(beside(&copy, suffix))
                .and_then(|mut copy| io::copy(&mut original, &mut copy))
                .map_err(spool_failed)?;
        }
        if fingerprint(path)? == before {
            return Ok((folder, copy));
        }
    }
    let message =
        "it kept changing while it was read; stop what writes to it, or copy it with sqlite3's .backup";
    Err(Error::new(ErrorCode::Unavailable, message))
}

/// Changes with a checkpoint and with a restart of the log. Commits that only extend the log do no harm.
#[derive(PartialEq)]
struct Fingerprint {
    size: u64,
    modified: Option<SystemTime>,
    wal_header: Vec<u8>,
}

fn fingerprint(path: &Path) -> Result<Fingerprint> {
    const WAL_HEADER_BYTES: u64 = 32;
    let metadata = fs::metadata(path).map_err(unreadable)?;
    let mut header = Vec::new();
    if let Ok(log) = File::open(beside(path, "-wal")) {
        log.take(WAL_HEADER_BYTES).read_to_end(&mut header).map_err(unreadable)?;
    }
    Ok(Fingerprint { size: metadata.len(), modified: metadata.modified().ok(), wal_header: header })
}

/// Leaving WAL mode moves the log into the file, and opening it rolls a journal back.
fn recover(copy: &Path) -> rusqlite::Result<()> {
    let db = rusqlite::Connection::open(copy)?;
    db.execute_batch("PRAGMA synchronous = OFF")?;
    db.query_row("PRAGMA journal_mode = DELETE", [], |_| Ok(()))
}

fn unreadable(cause: io::Error) -> Error {
    Error::invalid(format!("{cause}; check its path and permissions")).with_source(cause)
}
