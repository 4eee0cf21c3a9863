//! One live branch, from Cold to Active and back.
//!
//! | file | subject |
//! |---|---|
//! | `actor` | the [`InstanceActor`]: its messages, its state and its handler |
//! | `machine` | the states, and what each event does to them, as a pure function |
//! | `effects` | stepping the machine, and running its effects |
//! | `warm`, `idle`, `handoff` | the effects of a wake, of the wait before a stop, and of a change of writer |
//! | `waiter`, `handle` | a start that waits, and what it is given |
//! | `view` | what an instance shows without being asked |
//! | `context`, `registry`, `crash_backoff` | what the instances of one supervisor share |

mod actor;
mod context;
mod crash_backoff;
mod effects;
mod handle;
mod handoff;
mod idle;
mod machine;
mod registry;
mod view;
mod waiter;
mod warm;

pub(crate) use actor::Internal;
pub use actor::{InstanceActor, InstanceArgs, InstanceInternal, InstanceMsg, InstanceState};
pub(crate) use context::Context;
pub(crate) use crash_backoff::is_crash;
pub use handle::{HeldInstance, HeldInstanceExt};
pub use machine::StopMode;
pub(crate) use registry::InstanceEntry;
pub(crate) use view::View;
pub use waiter::{Retired, Waiter, WaiterId};
