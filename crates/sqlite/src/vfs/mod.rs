//! The files that SQLite is given. None of them is a named file of the host.
//!
//! | module | job |
//! |---|---|
//! | `database` | the database file, as one connection has it open |
//! | `view` | a snapshot of that file, under the writes of one transaction |
//! | `written` | where those writes are kept until the commit |
//! | `volume` | what the connections of one branch have in common |
//! | `layout` | how that file is kept in blocks |
//! | `scratch` | journals, sorts and temporary tables |
//! | `ffi` | SQLite's VFS interface, over both kinds of file |

mod database;
mod ffi;
pub(crate) mod layout;
mod scratch;
mod view;
mod volume;
mod written;

use std::ffi::c_int;

pub(crate) use database::{Access, DatabaseFile, Level};
pub(crate) use ffi::{PATH, open};
pub(crate) use scratch::Scratch;
pub(crate) use volume::Volume;

/// The error is one of SQLite's result codes.
pub(crate) type Io<T = ()> = Result<T, c_int>;

/// What SQLite needs of a file.
pub(crate) trait File: Send {
    /// Fills `buffer` as far as the file goes, and says how far that is.
    fn read(&mut self, offset: u64, buffer: &mut [u8]) -> Io<usize>;

    fn write(&mut self, offset: u64, data: &[u8]) -> Io;

    fn set_length(&mut self, length: u64) -> Io;

    fn length(&mut self) -> u64;

    /// Raises the lock to at least `level`.
    fn lock(&mut self, _level: Level) -> Io {
        Ok(())
    }

    /// Lowers the lock to at most `level`.
    fn unlock(&mut self, _level: Level) {}

    /// All of a transaction has been written, and SQLite is about to unlock.
    fn commit(&mut self) -> Io {
        Ok(())
    }
}
