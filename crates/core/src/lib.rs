//! What all parts of Dormouse share: names, errors and messages, and time, randomness and metrics.
//!
//! This crate opens nothing and runs no engine, so that every other crate may depend on it.
//!
//! - [`DatabaseName`], [`BranchName`] and [`BranchRef`] are parsed once, at the edge.
//! - [`Lsn`] and [`Epoch`] count commits and writers.
//! - [`Access`] and [`Scope`] say what a branch and a token allow.
//! - [`Error`] is the one error that crosses a process boundary. Its [`ErrorCode`] is stable.
//! - [`Env`] gives a host its clocks, its [`Id`]s, its [`ProcessId`] and its [`Metrics`], so that a test can supply them.
//! - [`budget`] and [`connections`] share a host's memory, temporary space and files among its tenants.
//! - [`sql`] has the messages between a SQL client and a writer, and the client's half of a session.
//! - [`streams`] carries an engine's own protocol, and [`postgres`] has the frames of PostgreSQL's.

mod access;
pub mod budget;
pub mod connections;
mod counters;
mod duration;
mod env;
mod error;
pub mod heap;
mod id;
mod metrics;
mod names;
pub mod postgres;
mod process;
pub mod rfc3339;
mod size;
pub mod spelling;
pub mod sql;
pub mod streams;
pub mod tally;
pub mod temp_files;
mod test_clock;
mod timestamp;

pub use access::{Access, Scope};
/// Boxes the future of an `async fn`, so that its body is compiled once, in its own crate.
///
/// Otherwise it is compiled again into each caller, in each crate. Put it on functions that are large or widely called, and
/// that wait for I/O anyway.
pub use async_recursion::async_recursion as boxed;
pub use counters::{Epoch, Lsn};
pub use duration::{format_duration, parse_duration};
pub use env::{Clock, Env};
pub use error::{Error, ErrorCode, Result};
pub use id::Id;
pub use metrics::{Count, Delay, Metrics, Readings};
pub use names::{BranchName, BranchRef, DatabaseName};
pub use process::ProcessId;
pub use size::{format_size, parse_size};
pub use test_clock::TestClock;
pub use timestamp::{Timestamp, millis};

/// The tables in which Dormouse, Prisma, Drizzle and sqlx record the migrations that a database has had.
pub const MIGRATION_TABLES: [&str; 4] =
    ["_dormouse_migrations", "_prisma_migrations", "__drizzle_migrations", "_sqlx_migrations"];
