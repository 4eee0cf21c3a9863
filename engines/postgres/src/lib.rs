//! Unmodified PostgreSQL as a Dormouse engine. `docs/postgres.md` is its manual, and
//! `docs/postgres-internals.md` its design.
//!
//! A branch's blocks hold a snapshot of a data directory and the WAL since. A wake lays those out in a folder
//! and starts `postgres` there. The writer is then its synchronous standby, and the only way in for clients.
//! Start at [`PostgresEngine`].
//!
//! It keeps these invariants:
//! - WAL is confirmed to the server only once the fenced append has it.
//! - No server runs without the guard, the library in `preload` that lets no commit get round that wait.
//! - A file's block is staged only after the WAL that it reflects, so each commit's state can be recovered.
//! - No process that it starts outlives this one.
//!
//! | module | job |
//! |---|---|
//! | `engine`, `options`, `running` | the engine, its settings, and one branch from start to stop |
//! | `host` | the installation, its processes, and the folders on local disk |
//! | `stored` | the blocks' format, and moving a data directory into and out of them |
//! | `server`, `template`, `setup` | configuring and starting `postgres`, and the directory that new databases copy |
//! | `preparation`, `collations` | what a wake does before its first client |
//! | `standby`, `durable_wal`, `snapshots`, `unlogged` | taking WAL, and snapshots of a running server |
//! | `roles`, `publisher` | roles, and keeping their passwords in the branch's record |
//! | `proxy` | clients' connections |
//! | `client`, `script`, `sql`, `transfer` | a small client, splitting and quoting SQL, and import and export |

mod client;
mod collations;
mod durable_wal;
mod engine;
mod host;
mod options;
mod preparation;
mod proxy;
mod publisher;
mod roles;
mod running;
mod script;
mod server;
mod setup;
mod snapshots;
mod sql;
mod standby;
mod stored;
mod template;
mod transfer;
mod unlogged;

#[doc(hidden)]
pub use client::{Connection, Rows};
pub use engine::PostgresEngine;
pub use options::Options;
#[doc(hidden)]
pub use script::Script;
