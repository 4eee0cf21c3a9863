//! A branch's database file, as one connection has it open: its locks, and its [`View`] while it holds one.

use std::ffi::c_int;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use dormouse_core::{Error, Lsn, Result};
use parking_lot::Mutex;
use rusqlite::ffi;

use super::view::View;
use super::{File, Io, Volume, layout};
use crate::connection::guard::Guard;

/// SQLite's lock on a file. Readers have snapshots, so all the levels above `SHARED` are one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Level {
    Unlocked,
    Reading,
    Writing,
}

/// What happens when SQLite begins to write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    /// It is refused.
    ReadOnly,
    /// It gets `SQLITE_BUSY`, so that the caller can take the write lock and try again.
    NoLock,
    /// It may, because the caller has the write lock.
    Locked,
}

pub(crate) struct DatabaseFile {
    volume: Arc<Volume>,
    guard: Arc<Guard>,
    /// From `SHARED` on.
    view: Option<View>,
    level: Level,
    pub access: Access,
    /// A write was turned away under [`Access::NoLock`].
    pub wants_lock: bool,
    /// The newest commit that the connection has read or made. Its caches may show it at any later time.
    pub seen: Lsn,
    /// The first and the last commit that it has made since this was taken.
    pub committed: Option<(Lsn, Lsn)>,
}

impl DatabaseFile {
    pub fn new(volume: Arc<Volume>, guard: Arc<Guard>) -> Self {
        Self {
            volume,
            guard,
            view: None,
            level: Level::Unlocked,
            access: Access::NoLock,
            wants_lock: false,
            seen: Lsn::ZERO,
            committed: None,
        }
    }

    pub fn level(&self) -> Level {
        self.level
    }

    /// Whether there has been a commit since its snapshot, so that its transaction can never write.
    pub fn is_stale(&self) -> bool {
        self.view.as_ref().is_some_and(|view| view.lsn() != self.volume.blocks.head())
    }

    /// Keeps the cause for the caller. After an I/O error SQLite rolls back, and drops its cached pages.
    fn fail(&self, cause: Error) -> c_int {
        self.guard.set_fault(cause);
        ffi::SQLITE_IOERR
    }

    fn begin_reading(&mut self) -> Result<()> {
        let snapshot = self.volume.blocks.snapshot()?;
        self.seen = self.seen.max(snapshot.lsn());
        let length = self.guard.wait(&self.volume.runtime, layout::read_length(&snapshot))?;
        self.volume.size_temp_space(length, length);
        self.view = Some(View::new(self.volume.clone(), self.guard.clone(), snapshot, length));
        Ok(())
    }

    fn begin_writing(&mut self) -> Io {
        match self.access {
            Access::ReadOnly => Err(ffi::SQLITE_READONLY),
            Access::NoLock => {
                self.wants_lock = true;
                Err(ffi::SQLITE_BUSY)
            }
            Access::Locked if self.is_stale() => Err(ffi::SQLITE_BUSY_SNAPSHOT),
            Access::Locked => Ok(()),
        }
    }

    fn stage(&mut self) -> Result<()> {
        let Some(view) = &mut self.view else { return Ok(()) };
        let stamp = view.schema_stamp()?;
        let Some(lsn) = view.stage(self.access == Access::Locked)? else { return Ok(()) };
        self.seen = lsn;
        self.committed = Some((self.committed.map_or(lsn, |(first, _)| first), lsn));
        if let Some(stamp) = stamp {
            self.volume.schema_stamp.store(stamp, Ordering::Release);
        }
        // A statement that is still open reads on. If the writer was just fenced, the commit stands anyway.
        let length = view.length();
        let snapshot = self.volume.blocks.snapshot().ok();
        self.view =
            snapshot.map(|snapshot| View::new(self.volume.clone(), self.guard.clone(), snapshot, length));
        Ok(())
    }
}

impl File for Arc<Mutex<DatabaseFile>> {
    fn read(&mut self, offset: u64, buffer: &mut [u8]) -> Io<usize> {
        let file = Mutex::lock(self);
        let Some(view) = &file.view else {
            // SQLite peeks at the header as it opens, with no lock, and reads it again later.
            return if file.level == Level::Unlocked { Ok(0) } else { Err(ffi::SQLITE_IOERR_READ) };
        };
        view.read(offset, buffer).map_err(|cause| file.fail(cause))
    }

    fn write(&mut self, offset: u64, data: &[u8]) -> Io {
        let mut file = Mutex::lock(self);
        let written = file.view.as_mut().ok_or(ffi::SQLITE_IOERR_WRITE)?.write(offset, data);
        written.map_err(|cause| file.fail(cause))
    }

    fn set_length(&mut self, length: u64) -> Io {
        let mut file = Mutex::lock(self);
        let resized = file.view.as_mut().ok_or(ffi::SQLITE_IOERR_TRUNCATE)?.set_length(length);
        resized.map_err(|cause| file.fail(cause))
    }

    fn length(&mut self) -> u64 {
        Mutex::lock(self).view.as_ref().map_or(0, View::length)
    }

    fn lock(&mut self, level: Level) -> Io {
        let mut file = Mutex::lock(self);
        if file.level == Level::Unlocked {
            file.begin_reading().map_err(|cause| file.fail(cause))?;
            file.level = Level::Reading;
        }
        if file.level < level {
            file.begin_writing()?;
            file.level = level;
        }
        Ok(())
    }

    fn unlock(&mut self, level: Level) {
        let mut file = Mutex::lock(self);
        file.level = file.level.min(level);
        file.view = match file.view.take() {
            // Writes that were not committed are those of a rollback.
            Some(view) if level > Level::Unlocked => Some(view.without_writes()),
            _ => None,
        };
    }

    fn commit(&mut self) -> Io {
        let mut file = Mutex::lock(self);
        file.stage().map_err(|cause| file.fail(cause))
    }
}
