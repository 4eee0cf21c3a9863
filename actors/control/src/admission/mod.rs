//! What a wake must wait for.
//!
//! The [`WarmAdmission`] `actor` bounds how many branches warm at once. It owns the `queue`, and its `handle` gives a
//! [`WarmPermit`]. `capacity` is the cap on how many branches are awake.

mod actor;
mod capacity;
mod handle;
mod queue;

pub use actor::{AdmissionMsg, AdmissionState, WarmAdmission};
pub(crate) use capacity::{Capacity, Evict, InstancePermit, Usage};
pub use handle::{Admission, WarmPermit};
pub use queue::Priority;
