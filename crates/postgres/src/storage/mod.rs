//! A data directory as blocks. `docs/internals/postgres.md` has the format.
//!
//! | module | job |
//! |---|---|
//! | `layout` | the keys, and what the small blocks say |
//! | `control` | PostgreSQL's control file |
//! | `wal` | the WAL, as numbered pieces |
//! | `wal_check` | refuses WAL that could not be replayed |
//! | `file_index` | what a folder is known to hold, and parking it for a later wake |
//! | `scan` | finds what has changed in a folder |
//! | `restore` | from blocks to a folder |
//! | `skeleton` | a folder's empty files, which a handoff makes before its freeze |
//! | `save` | from a folder to blocks |
//! | `stager` | stages commits in order, and much data as one large commit |

mod control;
mod file_index;
mod layout;
mod restore;
mod save;
mod scan;
mod skeleton;
mod stager;
mod wal;
mod wal_check;

pub(crate) use control::Control;
pub(crate) use file_index::{FileIndex, MissingPages};
pub(crate) use layout::{BLOCK_BYTES, FIRST_DATABASE, Head, LOGINS, damaged, file_key, stored_size};
pub(crate) use restore::{Contents, Restored, restore};
pub(crate) use save::{SnapshotWriter, write_image};
pub(crate) use skeleton::make_skeleton;
pub(crate) use stager::{BULK_AFTER_BYTES, Stager};
pub(crate) use wal::{PAGE_BYTES, Wal};
pub(crate) use wal_check::{Seen, WalCheck};
