//! An object store wrapper that delays and records requests. `dormouse bench` measures through it, and the
//! test kit injects its faults through it.
//!
//! The inner store serves each request at once. The wrapper then holds the answer back, so a write takes
//! effect even if its caller gives up during the delay.
//!
//! | module | job |
//! |---|---|
//! | `store` | [`DelayedStore`], the wrapper; start here |
//! | `faulty` | [`FaultyStore`], which fails on cue |
//! | `request` | the kinds of request, what counts as one, and what is recorded of each |
//! | `latency` | how long a request is delayed |
//! | `hooks` | what a user of the wrapper supplies: a timer, and any faults |

mod faulty;
mod hooks;
mod latency;
mod request;
mod store;

pub use faulty::{Fault, FaultyStore, Gate};
pub use hooks::{Condition, Hooks};
pub use latency::Latency;
pub use request::{Counting, PAGE_KEYS, Recorded, Request, Verb};
pub use store::DelayedStore;
