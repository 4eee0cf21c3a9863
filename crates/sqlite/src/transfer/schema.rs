//! A snapshot's schema as a SQL dump. It reads only the pages that it needs.

use std::io::Write;

use dormouse_core::{Error, ErrorCode, MIGRATION_TABLES, Result};
use dormouse_files::written_by;
use dormouse_writer::{Export, Snapshot};
use rusqlite::{Connection, ffi};
use tokio::runtime::Handle;

use super::dump::{Outcome, write_pragmas, write_rows, write_statement};
use crate::connection::setup::Setup;
use crate::vfs::layout::{self, BLOCK};
use crate::vfs::{self, File, Io};

pub(crate) async fn export_schema(snapshot: Snapshot, setup: Setup) -> Result<Export> {
    let file =
        SnapshotFile { length: layout::read_length(&snapshot).await?, snapshot, runtime: Handle::current() };
    let failed = |cause: &dyn std::error::Error| {
        Error::new(
            ErrorCode::Unavailable,
            format!("cannot read the schema ({cause}); check the database, and try again"),
        )
    };
    let dump = move |output: &mut dyn Write| {
        let mut db = vfs::open(file).map_err(|cause| failed(&cause))?;
        setup.run(&mut db)?;
        dump_schema(&db, output).map_err(|cause| failed(&*cause))
    };
    Ok(Export::new(None, written_by(dump)))
}

fn dump_schema(db: &Connection, output: &mut dyn Write) -> Outcome {
    // A virtual table makes its own shadow tables. Tables come first, since the others need them.
    const OBJECTS: &str = "SELECT type = 'table', name, sql FROM sqlite_schema \
                           WHERE sql IS NOT NULL AND substr(name, 1, 7) != 'sqlite_' \
                           AND name NOT IN (SELECT name FROM pragma_table_list WHERE type = 'shadow') \
                           ORDER BY type != 'table', type = 'trigger', rowid";
    writeln!(output, "BEGIN TRANSACTION;")?;
    write_pragmas(db, output)?;
    let mut objects = db.prepare(OBJECTS)?;
    let mut objects = objects.query([])?;
    while let Some(object) = objects.next()? {
        let (is_table, name): (bool, String) = (object.get(0)?, object.get(1)?);
        write_statement(object.get_ref(2)?.as_bytes()?, output)?;
        if is_table && MIGRATION_TABLES.contains(&name.as_str()) {
            write_rows(db, &name, output)?;
        }
    }
    Ok(writeln!(output, "COMMIT;")?)
}

/// A snapshot, as a file that cannot be written. It must be read on a thread that may block.
struct SnapshotFile {
    snapshot: Snapshot,
    length: u64,
    runtime: Handle,
}

impl File for SnapshotFile {
    fn read(&mut self, offset: u64, buffer: &mut [u8]) -> Io<usize> {
        let end = self.length.min(offset + buffer.len() as u64);
        let mut at = offset;
        while at < end {
            let block = self.runtime.block_on(layout::read_block(&self.snapshot, at / BLOCK as u64));
            let block = block.map_err(|_| ffi::SQLITE_IOERR_READ)?;
            let within = &block[at as usize % BLOCK..];
            let count = within.len().min((end - at) as usize);
            buffer[(at - offset) as usize..][..count].copy_from_slice(&within[..count]);
            at += count as u64;
        }
        Ok((at - offset) as usize)
    }

    fn write(&mut self, _: u64, _: &[u8]) -> Io {
        Err(ffi::SQLITE_READONLY)
    }

    fn set_length(&mut self, _: u64) -> Io {
        Err(ffi::SQLITE_READONLY)
    }

    fn length(&mut self) -> u64 {
        self.length
    }
}
