//! Real SQLite as a Dormouse engine. Its pages are a branch's blocks, and are read as queries need them.
//!
//! It keeps these invariants:
//! - No row, result or error leaves before every commit that it could show is durable.
//! - One transaction writes at a time, and it frees the write lock before it waits for the store.
//! - The rest of a transaction that was lost never commits piecemeal.
//! - SQL reaches nothing of the host, and nothing of another session.
//! - SQLite runs on a bounded number of blocking threads, and none waits there for a lock or an append.
//! - All the memory and temporary space that a statement takes counts against its branch's share.
//!
//! [`SqliteEngine`] is what a writer runs, and [`RunningSqlite`] is that on one branch. [`Sqlite`] is a
//! host's typed client. [`open_import`], [`decode_script`] and [`split_script`] read a user's files, and
//! [`to_sql`] writes one.
//! `docs/reference/sqlite.md` describes the behaviour.
//!
//! | module | job |
//! |---|---|
//! | `engine` | the engine, as a writer sees it |
//! | `limits` | what one statement, transaction or import may take |
//! | `branch` | what the users of one running branch share, such as its write lock |
//! | `threads` | shares the blocking threads and the CPUs fairly |
//! | `connection` | SQLite connections, their pool, and what SQL may do on one |
//! | `functions` | the SQL functions and table modules that stock SQLite lacks |
//! | `vfs` | the files that SQLite is given, and how a database is kept in blocks |
//! | `session` | runs a session's requests, and holds each answer back until it is durable |
//! | `raw_connection` | runs a host's closure on a rusqlite connection |
//! | `client` | a host's typed client |
//! | `transfer` | import and export |
//! | `error` | SQLite's errors, as callers see them |

mod branch;
mod client;
mod connection;
mod engine;
mod error;
mod functions;
mod limits;
mod raw_connection;
mod session;
mod threads;
mod transfer;
mod vfs;

pub use client::{Batch, Executed, Named, Params, Sqlite, SqliteExt, ToValue, Transaction};
pub use dormouse_core::sql::text::{ScriptStatement, split_script};
pub use dormouse_core::sql::{Column, Rows, Stats, Value};
pub use engine::{RunningSqlite, SqliteEngine};
pub use limits::Limits;
pub use rusqlite;
pub use transfer::{DECLARED_OBJECTS, decode_script, dump_snapshot, is_database, open_import, to_sql};
