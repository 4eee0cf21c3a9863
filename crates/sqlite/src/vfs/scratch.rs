//! Files that nothing needs after a crash: journals, sorts, temporary tables and imports.

use std::ffi::c_int;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::sync::Arc;

use dormouse_core::temp_files::TempFilePermit;
use rusqlite::ffi;
use tempfile::SpooledTempFile;

use super::{File, Io};
use crate::connection::guard::Guard;

/// Past this a file moves from memory to an unnamed file in the system's temporary folder.
const MAX_MEMORY_BYTES: u64 = 1 << 20;

pub(crate) struct Scratch {
    file: Box<dyn Backing>,
    length: u64,
    max_length: u64,
    /// The connection that its bytes count against.
    guard: Arc<Guard>,
    counted: Counted,
    /// From when it moves to the temporary folder.
    permit: Option<TempFilePermit>,
}

#[derive(Clone, Copy)]
enum Counted {
    /// This many bytes. The buffer does not shrink.
    InMemory(u64),
    /// Its length, but for the first `free` bytes.
    OnDisk { free: u64 },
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
    pub fn new(guard: Arc<Guard>) -> Self {
        let file = Box::new(SpooledTempFile::new(MAX_MEMORY_BYTES as usize));
        Self { file, length: 0, max_length: u64::MAX, guard, counted: Counted::InMemory(0), permit: None }
    }

    /// Over a file that the caller keeps too. The two share a position. What the file has already is the caller's to count.
    pub fn over(file: &std::fs::File, max_length: u64, guard: Arc<Guard>) -> io::Result<Self> {
        let length = file.metadata()?.len();
        Ok(Self {
            file: Box::new(file.try_clone()?),
            length,
            max_length,
            guard,
            counted: Counted::OnDisk { free: length },
            permit: None,
        })
    }

    /// Counts the file as having this length.
    fn count(&mut self, length: u64) -> Io {
        if length > self.max_length {
            return Err(ffi::SQLITE_FULL);
        }
        let guard = &self.guard;
        let fail = |cause| {
            guard.set_fault(cause);
            ffi::SQLITE_IOERR
        };
        match self.counted {
            Counted::InMemory(bytes) if length <= bytes => {}
            Counted::InMemory(bytes) if length <= MAX_MEMORY_BYTES => {
                guard.take_memory(length - bytes).map_err(fail)?;
                self.counted = Counted::InMemory(length);
            }
            Counted::InMemory(bytes) => {
                let permit = guard.meter.take_temp_file().map_err(fail)?;
                guard.take_temp_space(length).map_err(fail)?;
                self.permit = Some(permit);
                guard.meter.free_memory(bytes);
                self.counted = Counted::OnDisk { free: 0 };
            }
            Counted::OnDisk { free } => {
                let before = self.length.saturating_sub(free);
                let after = length.saturating_sub(free);
                guard.take_temp_space(after.saturating_sub(before)).map_err(fail)?;
                guard.meter.free_temp_space(before.saturating_sub(after));
            }
        }
        self.length = length;
        Ok(())
    }
}

impl File for Scratch {
    fn read(&mut self, offset: u64, buffer: &mut [u8]) -> Io<usize> {
        self.guard.count_page();
        let count = self.length.saturating_sub(offset).min(buffer.len() as u64) as usize;
        let read =
            self.file.seek(SeekFrom::Start(offset)).and_then(|_| self.file.read_exact(&mut buffer[..count]));
        read.map(|()| count).map_err(|_| ffi::SQLITE_IOERR_READ)
    }

    fn write(&mut self, offset: u64, data: &[u8]) -> Io {
        self.guard.count_page();
        let before = self.length;
        let end = offset + data.len() as u64;
        if end > before {
            self.count(end)?;
        }
        let written = self.file.seek(SeekFrom::Start(offset)).and_then(|_| self.file.write_all(data));
        written.or_else(|error| self.count(before).and(Err(write_failure(error))))
    }

    fn set_length(&mut self, length: u64) -> Io {
        let before = self.length;
        self.count(length)?;
        self.file.resize(length).or_else(|error| self.count(before).and(Err(write_failure(error))))
    }

    fn length(&mut self) -> u64 {
        self.length
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        match self.counted {
            Counted::InMemory(bytes) => self.guard.meter.free_memory(bytes),
            Counted::OnDisk { free } => self.guard.meter.free_temp_space(self.length.saturating_sub(free)),
        }
    }
}

fn write_failure(error: io::Error) -> c_int {
    if error.kind() == io::ErrorKind::StorageFull { ffi::SQLITE_FULL } else { ffi::SQLITE_IOERR_WRITE }
}
