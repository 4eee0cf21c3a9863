//! One branch's writer, in this process.
//!
//! `handle` spawns the `task`, which runs from the lease to the release, and gives a `ready` writer once that serves.
//! Before that it runs the host's `wake_hook`.
//! `freeze` is the task's part in a handoff, and `idle_timeout` and `adaptive_timeout` say when the writer may sleep.
//! The writers of one host share their `options`, and are found in the `registry`.

mod adaptive_timeout;
mod freeze;
mod handle;
mod idle_timeout;
mod options;
mod ready;
mod registry;
mod task;
mod wake_hook;

pub use handle::Writer;
pub use idle_timeout::until_idle_timeout;
pub use options::{WriterOptions, WriterOptionsExt};
pub use ready::Ready;
pub use registry::WriterRegistry;
pub use wake_hook::{BoxError, WakeHook};
