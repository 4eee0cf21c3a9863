//! Dormouse's storage: branch records, commit logs and layers of versioned blocks, on any object store
//! that has create-if-absent and replace-if-unchanged. It has no actors, and knows no engine.
//!
//! It keeps these invariants:
//! - A commit is durable once its log entry is created, and only one epoch can create it.
//! - The store fences, and clocks do not: a wrong clock can delay a takeover, but cannot lose a commit.
//! - A record changes only by compare-and-swap, and is never deleted.
//! - An object that is damaged, missing or too new is an error that names it, and is never overwritten.
//!
//! Start at [`Store`]. [`Store::find`] reads a [`Branch`], and [`Store::acquire`] takes its lease and gives
//! a [`Tenure`] (the record), an [`Appender`] (the log) and a [`Timeline`] (the blocks).
//! Branches are made by [`Store::create_branch`], and garbage goes by [`Store::gc`] and [`Store::sweep`].
//! `docs/format.md` describes the objects, and `docs/protocol.md` the rules.

mod awake;
mod backend;
mod branching;
mod cache;
mod catalog;
mod changes;
mod check;
mod codec;
mod document;
mod ends;
mod env;
mod error;
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzzing;
mod gaps;
mod gc;
mod hedge;
mod hints;
mod history;
mod hot;
mod id;
mod import;
mod initial;
mod installation;
mod keys;
mod layer;
mod leadership;
mod lease;
mod log;
mod memtable;
mod meters;
mod objects;
mod passwords;
mod pins;
mod process;
mod reader;
mod recall;
mod record;
mod removal;
mod replicas;
mod reset;
pub mod rfc3339;
mod settings;
mod snapshot;
mod steward;
mod store;
mod summary;
mod sweep;
mod threads;
mod timeline;
mod timestamp;
mod tokens;
mod unpin;
mod upkeep;
mod usage;
mod warming;

pub use awake::AwakeMark;
pub use backend::{Backend, FolderStore};
pub use catalog::{Branch, Found, Listing, Page};
pub use changes::{Changes, MAX_BLOCK_BYTES, MAX_COMMIT_BYTES};
pub use check::CheckReport;
pub use env::{Clock, Env};
pub use error::{Error, Held, Result};
pub use gaps::Gaps;
pub use history::At;
pub use id::Id;
pub use import::Importer;
pub use initial::Initial;
pub use installation::Identity;
pub use keys::TimelineId;
pub use layer::{LayerSizes, MAX_LAYERS};
pub use leadership::{Election, Leadership};
pub use lease::{Acquired, Claim, SKEW_ALLOWANCE, Tenure};
pub use log::{Appended, Appender, Commit, LONG_LOG, MAX_ENTRY_BYTES};
pub use meters::{Count, Delay, Meters, Readings};
pub use objects::request_timeout;
pub use passwords::{Password, Passwords, Role};
pub use process::ProcessId;
pub use record::{BranchRecord, DatabaseRecord, Lease, Manifest, Parent, Point, Purpose};
pub use replicas::ReplicaMark;
pub use settings::{Settings, Tuning};
pub use snapshot::Snapshot;
pub use steward::{Steward, Unattended};
pub use store::{Options, Store};
pub use summary::Summary;
pub use timeline::{Built, Compaction, Job, Publication, Timeline};
pub use timestamp::Timestamp;
pub use tokens::TokenRecord;
pub use usage::Tally;

/// The format that this release writes, and the newest that it reads.
pub const FORMAT: u32 = 1;
