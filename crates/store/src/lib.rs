//! Dormouse's storage: branch records, commit logs and layers of versioned blocks, on any object store
//! that has create-if-absent and replace-if-unchanged. It has no actors, and knows no engine.
//!
//! It keeps these invariants:
//! - A commit is durable once its log entry is created, and only one epoch can create it. A large commit is
//!   durable once the record lists its layer, and only the record's epoch can change that.
//! - The store fences, and clocks do not: a wrong clock can delay a takeover, but cannot lose a commit.
//! - A record changes only by compare-and-swap, and is never deleted.
//! - An object that is damaged, missing or too new is an error that names it, and is never overwritten.
//!
//! A [`Store`] is made of these parts. Each uses only those that are listed after it.
//!
//! | folder | type | has |
//! |---|---|---|
//! | `backup` | [`back_up`], [`restore`] | copying from one store to another |
//! | `cluster` | [`Cluster`] | the store's identity, the reconciler's election, and marks of what is running |
//! | `maintenance` | [`Maintenance`] | sweeps, GC and checks |
//! | `catalog` | [`Catalog`] | finding, making, opening, resetting and deleting databases and branches |
//! | `lease` | [`Leases`] | taking, renewing and releasing a branch's lease |
//! | `timeline` | [`Timelines`] | the commit log, layers, snapshots, history and pins |
//! | `cache` | `Cache` | pieces of layers, in memory and on disk |
//! | `schedule` | [`Schedule`] | durable timers |
//! | `record` | [`Records`] | the JSON records, and compare-and-swap |
//! | `io` | `Objects` | requests to a folder or a bucket, and the names of objects |
//!
//! Start at [`Catalog::find`], which reads a [`Branch`]. [`Catalog::acquire`] takes its lease, and gives a
//! [`HeldLease`] (the record), an [`Appender`] (the log) and a [`Timeline`] (the blocks).
//! `docs/internals/format.md` describes the objects, and `docs/internals/protocol.md` the rules.

mod backup;
mod cache;
mod catalog;
mod cluster;
mod conflict;
mod error;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzzing;
mod io;
mod lease;
mod maintenance;
mod record;
mod schedule;
mod store;
mod timeline;

pub use backup::{BackupOptions, BackupProgress, BackupReport, back_up, restore};
pub use catalog::{
    Acquired, Catalog, DeletedBranch, Found, Hooks, Importer, ImporterExt, Initial, Listing, NoHooks, Page,
    Summary, TokenRecord, UndeletePlan,
};
pub use cluster::{AwakeMark, Cluster, Election, Identity, Leadership, ReplicaMark};
pub use conflict::{LeaseConflict, Purpose};
pub use error::{Error, Result};
pub use io::{Backend, FolderStore, TimelineId, folder_of, request_timeout};
pub use lease::{Claim, HeldLease, Leases, SKEW_ALLOWANCE};
pub use maintenance::{CheckReport, Collected, Maintenance, Purge};
pub use record::{
    Branch, BranchExt, BranchRecord, DEFAULT_PREWARM_FOR, DatabaseRecord, IdleHistory, Lease, Manifest,
    MigrationMark, Parent, Password, Passwords, Point, Records, Role, Settings, SettingsExt, Tuning,
    UsageCounters,
};
pub use schedule::Schedule;
pub use store::{Config, Options, Store, StoreExt};
pub use timeline::{
    Appended, Appender, At, Built, Changes, Commit, Compaction, Job, LONG_LOG_BYTES, LONG_LOG_ENTRIES,
    LargeCommit, LayerSizes, MAX_BLOCK_BYTES, MAX_COMMIT_BYTES, MAX_ENTRY_BYTES, MAX_LAYERS, Publication,
    Snapshot, Timeline, Timelines,
};

/// The format that this release writes, and the newest that it reads.
pub const FORMAT: u32 = 1;
