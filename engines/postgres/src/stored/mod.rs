//! A data directory as blocks. `docs/postgres-internals.md` has the format.
//!
//! | module | job |
//! |---|---|
//! | `layout` | the keys, and what the small blocks say |
//! | `control`, `wal` | PostgreSQL's control file, and its WAL as pieces |
//! | `ledger`, `scan` | what a folder is known to hold, and finding what has changed in it |
//! | `restore`, `save` | from blocks to a folder, and back |

mod control;
mod layout;
mod ledger;
mod restore;
mod save;
mod scan;
mod wal;

pub(crate) use control::Control;
pub(crate) use layout::{FIRST_DATABASE, Head, LOGINS};
pub(crate) use ledger::Ledger;
pub(crate) use restore::{Restored, restore};
pub(crate) use save::{Saver, image, stage};
pub(crate) use wal::{PAGE_BYTES, Wal};
