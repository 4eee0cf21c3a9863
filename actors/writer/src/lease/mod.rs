//! A branch's lease, as its writer holds it. The [`LeaseActor`] alone writes the branch's record for the writer.
//!
//! `actor` has the messages, the state and the handler, and `renewal` the writes that keep the lease or give it back.
//! `handle` is the typed way to call the actor, and `status` is what the actor shows without being asked.

mod actor;
mod handle;
mod renewal;
mod status;

pub use actor::{BranchLog, LeaseActor, LeaseArgs, LeaseInternal, LeaseMsg, LeaseOptions, LeaseState};
pub use handle::LeaseHandle;
pub use status::LeaseStatus;
