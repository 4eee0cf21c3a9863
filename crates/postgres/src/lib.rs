//! Unmodified PostgreSQL as a Dormouse engine. `docs/guides/postgres.md` is its manual, and
//! `docs/internals/postgres.md` its design.
//!
//! A branch's blocks hold a snapshot of a data directory and the WAL since. A wake lays those out in a folder
//! and starts `postgres` there, before most of its pages have come. The writer is then its synchronous standby, and the only way in for clients.
//! Start at [`PostgresEngine`].
//!
//! It keeps these invariants:
//! - WAL is confirmed to the server only once the fenced append has it.
//! - No server runs without the guard, the library in `preload` that lets no commit get round that wait.
//! - A file's block is staged only after the WAL that it reflects, so each commit's state can be recovered.
//! - A page that has not come from the store is never read, by the server or by a snapshot.
//! - No process that it starts outlives this one.
//!
//! | module | job |
//! |---|---|
//! | `engine` | the engine, as a writer sees it |
//! | `options` | which PostgreSQL runs, and how |
//! | `branch` | one branch, from its wake to its stop |
//! | `machine` | the installation, its processes, and the folders on local disk |
//! | `server` | configuring and starting one `postgres`, its roles, and the directory that new databases copy |
//! | `fill` | giving a running server the pages that its folder lacks |
//! | `durability` | taking a running server's WAL and snapshots |
//! | `storage` | the blocks' format, and moving a data directory into and out of them |
//! | `proxy` | clients' connections |
//! | `client` | a small client, and splitting and quoting SQL |
//! | `transfer` | import and export |

mod branch;
mod client;
mod durability;
mod engine;
mod fill;
mod machine;
mod options;
mod proxy;
mod server;
mod storage;
mod transfer;

#[cfg(feature = "dial")]
pub use client::connect;
pub use client::{Connection, Rows, Script};
pub use engine::PostgresEngine;
pub use options::Options;
