//! Unmodified PostgreSQL as a Dormouse engine. `docs/postgres.md` is its manual.
//!
//! A branch's blocks hold a snapshot of a data directory and the WAL since. A wake lays those out in a folder
//! and starts `postgres` there. The writer is then its synchronous standby, and the only way in for clients.
//! Start at [`PostgresEngine`].
//!
//! It keeps these invariants:
//! - WAL is confirmed to the server only once the fenced append has it.
//! - A reply that may have got round that wait is held until all WAL before it is durable.
//! - A file's block is staged only after the WAL that it reflects, so each commit's state can be recovered.
//! - No process that it starts outlives this one.
//!
//! | module | job |
//! |---|---|
//! | `engine`, `options`, `running` | the engine, its settings, and one branch from start to stop |
//! | `host` | the installation, its processes, and the folders on local disk |
//! | `stored` | the blocks' format, and moving a data directory into and out of them |
//! | `server`, `template` | configuring and starting `postgres`, and the directory that new databases copy |
//! | `standby`, `gate`, `proxy` | taking WAL, holding replies back, and clients' connections |
//! | `client`, `script`, `transfer` | a small client, splitting SQL, and import and export |

mod client;
mod engine;
mod gate;
mod host;
mod options;
mod proxy;
mod running;
mod script;
mod server;
mod standby;
mod stored;
mod template;
mod transfer;

#[doc(hidden)]
pub use client::{Connection, Rows};
pub use engine::PostgresEngine;
pub use options::Options;
#[doc(hidden)]
pub use script::Script;
