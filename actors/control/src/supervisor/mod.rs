//! The supervisor of one host's instances.
//!
//! The [`DbSupervisor`] `actor` spawns instances and restarts them, and [`Supervisor`] is the `handle` on it.
//! `operations` has what only Dormouse's own controller asks of that handle. `status` and `listing` say what branches
//! are doing, and ask no actor.

mod actor;
mod handle;
mod listing;
mod operations;
mod status;

pub use actor::{DbSupervisor, SpawnRequest, SupervisorMsg, SupervisorState};
pub use handle::Supervisor;
pub use operations::SupervisorExt;
