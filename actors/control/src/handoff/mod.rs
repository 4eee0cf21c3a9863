//! A change of writer: to another size, or to another host.
//!
//! `machine` decides each step of one, and the `autoscaler` decides when a branch's load calls for one. The instance
//! drives both, in `instance/handoff.rs`.

pub(crate) mod autoscaler;
mod machine;

pub(crate) use machine::{Attempt, Effect, Event, State, step};
