//! What a wake must wait for: room among the branches that are awake, and then a slot to warm in.
//!
//! | file | subject |
//! |---|---|
//! | `actor` | the [`WarmAdmission`], which takes each wake through both |
//! | `rooms` | who is awake, who waits to be, and who must stop for them |
//! | `queue` | who has a slot, who waits for one, and when each may start |
//! | `handle`, `permits` | the typed way to queue, and what that gives |
//! | `ledger` | the permits that are out, from which a restarted actor carries on |

mod actor;
mod handle;
mod ledger;
mod permits;
mod queue;
mod rooms;

pub use actor::{AdmissionInternal, AdmissionMsg, AdmissionState, WarmAdmission};
pub use handle::Admission;
pub(crate) use handle::AdmissionLimits;
pub(crate) use permits::RoomPermit;
pub use permits::WarmPermit;
pub use queue::Priority;
pub(crate) use rooms::{Evict, Usage};
