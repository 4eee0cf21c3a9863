//! Databases and branches: finding, making, opening, resetting, deleting and undeleting them. Start at [`Catalog`].
//!
//! Each file has one operation, with the races that it meets.

mod acquire;
mod create_branch;
mod create_database;
mod delete_branch;
mod delete_database;
mod deleted;
mod fence;
mod find;
mod hooks;
mod import;
mod initial;
mod list;
mod pin_state;
mod read;
mod reset;
mod settings;
mod summary;
mod tokens;
mod tombstone;
mod undelete;

use std::sync::Arc;

pub use acquire::Acquired;
pub use deleted::DeletedBranch;
use dormouse_core::Env;
pub use find::Found;
pub use hooks::{Hooks, NoHooks};
pub use import::{Importer, ImporterExt};
pub use initial::Initial;
pub use list::{Listing, Page};
pub use summary::Summary;
pub use tokens::TokenRecord;
pub(crate) use tokens::Tokens;
pub use undelete::UndeletePlan;

use crate::io::Objects;
use crate::lease::Leases;
use crate::record::Records;
use crate::schedule::Schedule;
use crate::timeline::Timelines;

/// The operations on databases and branches.
pub struct Catalog {
    pub(crate) env: Env,
    pub(crate) objects: Arc<Objects>,
    pub(crate) records: Arc<Records>,
    pub(crate) schedule: Arc<Schedule>,
    pub(crate) timelines: Arc<Timelines>,
    pub(crate) leases: Arc<Leases>,
}
