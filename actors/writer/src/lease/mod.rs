//! A branch's lease, as its writer holds it. The [`LeaseActor`] alone writes the branch's record for the writer.
//!
//! | file | subject |
//! |---|---|
//! | `actor` | the [`LeaseActor`]: its messages, its state, and the effects that it runs |
//! | `machine` | the states, and what each event does to them, as a pure function |
//! | `renewal` | the part of that function for a lease that is held: when it is renewed, released or lost |
//! | `handle`, `status` | the typed way to call the actor, and what it shows without being asked |

mod actor;
#[cfg(test)]
mod explore;
mod handle;
mod machine;
mod renewal;
mod status;

pub use actor::{BranchLog, LeaseActor, LeaseArgs, LeaseInternal, LeaseMsg, LeaseOptions, LeaseState};
pub use handle::LeaseHandle;
pub use status::LeaseStatus;
