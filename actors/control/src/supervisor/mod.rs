//! The root of one host's tree of actors.
//!
//! | file | subject |
//! |---|---|
//! | `actor` | the [`DbSupervisor`], which spawns its children and restarts those that crash |
//! | `service` | the children that run for as long as it does, such as the reconciler |
//! | `tree` | spawning the root, and clearing up after it has ended |
//! | `handle` | the [`Supervisor`], by which a host talks to all of them |
//! | `arrivals` | the starts that wait for an actor to be spawned |
//! | `operations` | what only Dormouse's own controller asks of that handle |
//! | `status`, `listing` | what branches are doing. These ask no actor |

mod actor;
mod arrivals;
mod handle;
mod listing;
mod operations;
mod service;
mod status;
mod tree;

pub use actor::{DbSupervisor, SupervisorArgs, SupervisorInternal, SupervisorMsg, SupervisorState};
pub use handle::Supervisor;
pub use operations::SupervisorExt;
pub(crate) use service::Service;
