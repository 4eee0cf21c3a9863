//! Files that nothing needs after a crash: journals, sorts, temporary tables and imports.

use std::io::{self, Read, Seek, SeekFrom, Write};

use rusqlite::ffi;
use tempfile::SpooledTempFile;

use super::{File, Io};

/// The largest journal, sort or temporary database.
pub(crate) const MAX_SCRATCH_BYTES: u64 = 4 << 30;
/// Past this a file moves from memory to an unnamed file in the system's temporary folder.
const MAX_MEMORY_BYTES: usize = 1 << 20;

pub(crate) struct Scratch {
    file: Box<dyn Backing>,
    length: u64,
    max_length: u64,
}

trait Backing: Read + Write + Seek + Send {
    fn resize(&mut self, length: u64) -> io::Result<()>;
}

impl Backing for SpooledTempFile {
    fn resize(&mut self, length: u64) -> io::Result<()> {
        self.set_len(length)
    }
}

impl Backing for std::fs::File {
    fn resize(&mut self, length: u64) -> io::Result<()> {
        self.set_len(length)
    }
}

impl Scratch {
    pub fn new(max_length: u64) -> Self {
        Self { file: Box::new(SpooledTempFile::new(MAX_MEMORY_BYTES)), length: 0, max_length }
    }

    /// Over a file that the caller keeps too. The two share a position.
    pub fn over(file: &std::fs::File, max_length: u64) -> io::Result<Self> {
        Ok(Self { file: Box::new(file.try_clone()?), length: file.metadata()?.len(), max_length })
    }

    fn allow(&self, length: u64) -> Io {
        if length <= self.max_length { Ok(()) } else { Err(ffi::SQLITE_FULL) }
    }
}

impl File for Scratch {
    fn read(&mut self, offset: u64, buffer: &mut [u8]) -> Io<usize> {
        let count = self.length.saturating_sub(offset).min(buffer.len() as u64) as usize;
        let read =
            self.file.seek(SeekFrom::Start(offset)).and_then(|_| self.file.read_exact(&mut buffer[..count]));
        read.map(|()| count).map_err(|_| ffi::SQLITE_IOERR_READ)
    }

    fn write(&mut self, offset: u64, data: &[u8]) -> Io {
        let end = offset + data.len() as u64;
        self.allow(end)?;
        self.file
            .seek(SeekFrom::Start(offset))
            .and_then(|_| self.file.write_all(data))
            .map_err(write_failure)?;
        self.length = self.length.max(end);
        Ok(())
    }

    fn set_length(&mut self, length: u64) -> Io {
        self.allow(length)?;
        self.file.resize(length).map_err(write_failure)?;
        self.length = length;
        Ok(())
    }

    fn length(&mut self) -> u64 {
        self.length
    }
}

fn write_failure(error: io::Error) -> std::ffi::c_int {
    if error.kind() == io::ErrorKind::StorageFull { ffi::SQLITE_FULL } else { ffi::SQLITE_IOERR_WRITE }
}
