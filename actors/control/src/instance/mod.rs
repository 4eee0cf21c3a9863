//! One live branch, from Cold to Active and back.
//!
//! | file | subject |
//! |---|---|
//! | `actor` | the [`InstanceActor`]: its messages, its state, and the event that each message is |
//! | `machine` | the states, and what each event does to them, as a pure function. It makes every decision |
//! | `effects` | doing what the machine says |
//! | `waiter`, `handle` | a start that waits, and what it is given |
//! | `view` | what an instance shows without being asked |
//! | `context` | what the instances of one supervisor share |
//! | `registry`, `crash_backoff`, `holds`, `events` | the parts of that, which outlast any one actor |

mod actor;
mod context;
mod crash_backoff;
mod effects;
mod events;
mod handle;
mod holds;
mod machine;
mod registry;
mod view;
mod waiter;

pub(crate) use actor::Internal;
pub use actor::{InstanceActor, InstanceArgs, InstanceInternal, InstanceMsg, InstanceState};
pub(crate) use context::Context;
pub(crate) use crash_backoff::is_crash;
pub use handle::{HeldInstance, HeldInstanceExt};
pub use machine::StopMode;
pub(crate) use registry::{InstanceEntry, LauncherTurn};
pub(crate) use view::View;
pub use waiter::{Retired, Waiter, WaiterId};
