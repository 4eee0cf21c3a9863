//! Real SQLite as a Dormouse engine. Its pages are a branch's blocks, and are read as queries need them.
//!
//! It keeps these invariants:
//! - No row, result or error leaves before every commit that it could show is durable.
//! - One transaction writes at a time, and it frees the write lock before it waits for the store.
//! - The rest of a transaction that was lost never commits piecemeal.
//! - SQL reaches nothing of the host, and nothing of another session.
//! - SQLite runs on a bounded number of blocking threads, and none waits there for a lock or a commit.
//!
//! [`SqliteEngine`] is what a writer runs, and [`RunningSqlite`] is that on one branch. [`Sqlite`] is a
//! host's typed client. [`open_import`], [`decode_script`] and [`split_script`] read a user's files, and
//! [`to_sql`] writes one.
//! `docs/sqlite.md` describes the behaviour.
//!
//! Inside, `vfs` and `layout` keep the file in blocks; `guard` and `pragmas` say what SQL may do;
//! `session` and `lend` run it, with a branch's `lock`, `pool` and `threads`; `transfer` imports and exports.

mod branch;
mod client;
mod connection;
mod engine;
mod error;
mod guard;
mod layout;
mod lend;
mod limits;
mod lock;
mod math;
mod pool;
mod pragmas;
mod script;
mod session;
mod threads;
mod transfer;
mod vfs;

pub use client::{Batch, Executed, Named, Params, Sqlite, ToValue, Transaction};
pub use dormouse_wire::sql::text::{ScriptStatement, split_script};
pub use dormouse_wire::sql::{Column, Rows, Stats, Value};
pub use engine::{RunningSqlite, SqliteEngine};
pub use limits::Limits;
pub use rusqlite;
pub use script::decode_script;
pub use transfer::{is_database, open_import, to_sql};
