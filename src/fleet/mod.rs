//! Jobs that carry SQL, for one database or for thousands: [migrations](Client::migrate), [one query on
//! each](Client::sql_all), and [the difference of two schemas](Client::diff).
//!
//! They run in the client, over the data ports, on SQLite and on PostgreSQL. A job's wakes queue behind those that clients
//! wait for, and what it woke sleeps again when it has done.
//!
//! ```no_run
//! # tokio_test::block_on(async {
//! use dormouse::fleet::{MigrateOptions, Migrations};
//! use dormouse::{Client, Selection};
//!
//! let client = Client::new("http://127.0.0.1:7070")?;
//! let tenants = client.tenants(&Selection::default().prefix("tenant-")).await?;
//! let migrations = Migrations::read("migrations")?;
//! let report = client.migrate(&migrations, tenants, &MigrateOptions::default(), |_| {}).await?;
//! assert!(report.failures.is_empty());
//! # Ok::<(), dormouse::Error>(())
//! # }).unwrap();
//! ```

mod diff;
mod migrate;
mod query;
mod rows;
mod session;
mod tenant;

pub use diff::Difference;
pub use migrate::{Failure, MigrateOptions, MigrationReport, Migrations, Step};
pub use query::QueryOptions;
pub use rows::{Cell, Rows};
pub use tenant::Tenant;

#[cfg(doc)]
use crate::Client;
