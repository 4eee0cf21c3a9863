//! The work that no client asks for. Start at [`Maintenance`].
//!
//! `run_due` follows the schedule, and calls `maintain_database` for each database that has a timer due. That runs
//! `maintain_branch` and then `gc`, which calls `unpin`. `check` only reads.

mod check;
mod gc;
mod maintain_branch;
mod maintain_database;
mod run_due;
mod unpin;

use std::sync::Arc;

pub use check::CheckReport;
use dormouse_core::Env;
pub use maintain_database::{Collected, Purge};

use crate::catalog::Catalog;
use crate::io::Objects;
use crate::lease::Leases;
use crate::record::Records;
use crate::schedule::Schedule;
use crate::timeline::Timelines;

/// Collects garbage, finishes what crashes left half done, and checks for damage.
pub struct Maintenance {
    env: Env,
    objects: Arc<Objects>,
    records: Arc<Records>,
    schedule: Arc<Schedule>,
    timelines: Arc<Timelines>,
    leases: Arc<Leases>,
    catalog: Arc<Catalog>,
}

impl Maintenance {
    pub(crate) fn new(catalog: Arc<Catalog>) -> Self {
        Self {
            env: catalog.env.clone(),
            objects: catalog.objects.clone(),
            records: catalog.records.clone(),
            schedule: catalog.schedule.clone(),
            timelines: catalog.timelines.clone(),
            leases: catalog.leases.clone(),
            catalog,
        }
    }
}
