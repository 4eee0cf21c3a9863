//! A SQLite connection straight to a snapshot, which reads only the pages that it needs.

use std::io::Write;

use dormouse_core::{Error, ErrorCode, Result};
use dormouse_files::written_by;
use dormouse_writer::{Export, Snapshot};
use rusqlite::{Connection, ffi};
use tokio::runtime::Handle;

use super::dump::Outcome;
use crate::connection::setup::Setup;
use crate::vfs::layout::{self, BLOCK};
use crate::vfs::{self, File, Io};

/// What `write` makes of the snapshot's database, at the pace of its reader.
pub(super) async fn export_with(
    snapshot: Snapshot,
    setup: Setup,
    write: fn(&Connection, &mut dyn Write) -> Outcome,
) -> Result<Export> {
    let file =
        SnapshotFile { length: layout::read_length(&snapshot).await?, snapshot, runtime: Handle::current() };
    let failed = |cause: &dyn std::error::Error| {
        Error::new(
            ErrorCode::Unavailable,
            format!("cannot read the database ({cause}); check it, and try again"),
        )
    };
    let dump = move |output: &mut dyn Write| {
        let mut db = vfs::open(file).map_err(|cause| failed(&cause))?;
        crate::functions::install_modules(&db).map_err(|cause| failed(&cause))?;
        setup.run(&mut db)?;
        write(&db, output).map_err(|cause| failed(&*cause))
    };
    Ok(Export::new(None, written_by(dump)))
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
