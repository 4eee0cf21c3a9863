//! Copying databases from a store that is in use: [`back_up`] into a store of their own, and [`restore`] into a live one.
//!
//! Neither takes a lease at the source or writes to it. Each reads a branch's record, copies what that lists, and reads
//! the record again if GC has been quicker.
//!
//! | file | subject |
//! |---|---|
//! | `capture` | one branch as of one moment, in a form that needs no log |
//! | `copier` | moving its objects, and verifying them |
//! | `run`, `database` | a backup: of a store, and of one database |
//! | `restore` | one database into a live store |

mod capture;
mod copier;
mod database;
mod restore;
mod run;

pub use restore::restore;
pub use run::{BackupOptions, BackupProgress, BackupReport, back_up};
