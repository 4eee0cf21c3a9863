//! Refuses a SQLite file that is cut short or damaged.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom, Write};

use dormouse_core::{Error, Result};

use super::context::{ImportContext, Opened};
use super::{features, spool_failed};
use crate::connection::authorizer::Mode;

const HEADER_BYTES: usize = 100;

/// Checks the file, takes it out of WAL mode, and returns the length of its pages.
pub(super) fn check(mut file: &File, import: &ImportContext) -> Result<u64> {
    let size = file.metadata().map_err(spool_failed)?.len();
    // A dump that makes nothing leaves no pages.
    if size == 0 {
        return Ok(0);
    }
    if size < HEADER_BYTES as u64 {
        return Err(cut_short(size, HEADER_BYTES as u64));
    }
    let mut header = [0; HEADER_BYTES];
    file.rewind().and_then(|()| file.read_exact(&mut header)).map_err(spool_failed)?;
    let length = declared_length(&header, size)?;
    if header[18] > 2 || header[19] > 2 {
        return Err(damaged("its header names an unknown file format"));
    }
    file.seek(SeekFrom::Start(18)).and_then(|_| file.write_all(&[1, 1])).map_err(spool_failed)?;
    // Before the pages, because SQLite takes some missing features for damage.
    features::check(file, import)?;
    check_pages(file, import, length)?;
    Ok(length)
}

fn declared_length(header: &[u8; HEADER_BYTES], size: u64) -> Result<u64> {
    let page_size = match u16::from_be_bytes([header[16], header[17]]) {
        1 => 65536,
        bytes if bytes >= 512 && bytes.is_power_of_two() => u64::from(bytes),
        _ => return Err(damaged("its header has no valid page size")),
    };
    let pages = u32::from_be_bytes([header[28], header[29], header[30], header[31]]);
    // Old releases of SQLite did not keep the count, which shows as two change counters that differ.
    let has_count = pages > 0 && header[24..28] == header[92..96];
    let length = if has_count { u64::from(pages) * page_size } else { size.next_multiple_of(page_size) };
    if size < length { Err(cut_short(size, length)) } else { Ok(length) }
}

fn check_pages(file: &File, import: &ImportContext, length: u64) -> Result<()> {
    let Opened { db, guard, .. } = &import.open(file)?;
    import.arm(guard, Mode::Pragma, length);
    // A row that breaks a CHECK is the owner's business, and is no damage.
    let relaxed = db.execute_batch("PRAGMA ignore_check_constraints = ON");
    let checked =
        relaxed.and_then(|()| db.query_row("PRAGMA quick_check(1)", [], |row| row.get::<_, String>(0)));
    // SQLite would list a refused read as damage.
    guard.check_fault()?;
    match checked {
        Ok(result) if result == "ok" => Ok(()),
        Ok(result) => Err(damaged(result.lines().last().unwrap_or_default())),
        Err(error) => {
            let error = guard.explain(error);
            let needs_application =
                ["no such ", "unknown function"].iter().any(|text| error.message().contains(text));
            match error.sql_code() {
                // It has a collation or a function of its application's, which SQLite can open it without.
                Some("SQLITE_ERROR") if needs_application => Ok(()),
                Some("SQLITE_INTERRUPT" | "SQLITE_TOOBIG" | "SQLITE_IOERR") | None => Err(error),
                Some(_) => Err(damaged(error.message())),
            }
        }
    }
}

fn cut_short(size: u64, length: u64) -> Error {
    Error::invalid(format!("it is cut short, at {size} of {length} bytes; copy it again"))
}

fn damaged(problem: &str) -> Error {
    Error::invalid(format!("it is damaged ({problem}); copy it again, or repair it with sqlite3's .recover"))
}
