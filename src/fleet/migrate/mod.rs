//! Applying a folder of SQL files to many databases, each file once.
//!
//! A database's own history table is the truth, and is written in each file's transaction. The mark in its record only lets
//! a status or a second run do without a wake.
//!
//! | file | subject |
//! |---|---|
//! | `folder` | reading the files, as people and tools lay them out |
//! | `script` | what one file becomes in a transaction, or why it cannot be one |
//! | `history` | which files a database has had, from us or from another tool |
//! | `apply` | one database |
//! | `run` | many |

mod apply;
mod folder;
mod history;
mod run;
mod script;

pub use folder::{Migrations, Step};
pub use run::{Failure, MigrateOptions, MigrationReport};
