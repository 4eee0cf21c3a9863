//! Getting what a running server writes into the store.
//!
//! | module | job |
//! |---|---|
//! | `standby` | takes the WAL, and confirms it once the store has it |
//! | `intake` | stages that WAL: at once if somebody waits for it, and otherwise in bulk |
//! | `durable_wal` | waits until the store has the WAL that the server has written |
//! | `snapshots` | stores the server's files, to keep replay short |
//! | `unlogged` | keeps unlogged tables, which are in no WAL, in a copy of the branch |

pub(crate) mod durable_wal;
mod intake;
pub(crate) mod snapshots;
pub(crate) mod standby;
pub(crate) mod unlogged;
