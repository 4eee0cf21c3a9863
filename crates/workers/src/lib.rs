//! Runs each writer in a worker: a process of its own, on this host or in a Pod. `docs/guides/replicas.md` describes workers.
//!
//! Start at [`WorkerLauncher`], the controller's side. It decides everything about workers but how one is started,
//! listed and ended, which it leaves to a [`Spawner`]. This crate has the spawner of local processes;
//! `dormouse-kubernetes` and the simulation each have another.
//!
//! It keeps these invariants:
//! - A worker with no branch is killed when its launch is dropped. One that has a branch is asked to stop first.
//! - A worker that serves outlives its launcher, and keeps its own idle timeout.
//! - Only the lease decides who writes. A launcher that loses a race starts again from the branch's record.
//!
//! | module | job |
//! |---|---|
//! | `launcher` | gives workers their branches, retries, tracks and adopts them |
//! | `spares` | the workers that are kept started |
//! | `spawner` | the traits that start, list and end a worker |
//! | `process` | the spawner of local processes |
//! | `hosted` | the spawner that a host writes itself |
//! | [`worker`] | a worker's main loop |
//! | [`variables`] | what a worker that is called over the network is told by its environment |
//! | `protocol` | what a launcher and a worker say to each other |
//! | `registry` | the files by which a restarted controller finds this host's workers |

mod hosted;
mod launcher;
#[cfg(unix)]
mod process;
mod protocol;
#[cfg(unix)]
mod registry;
mod spares;
mod spawner;
pub mod variables;
pub mod worker;

pub use hosted::{RunningWorker, WorkerSpawner, WorkerSpec, hosted_launcher};
pub use launcher::{LauncherOptions, WorkerLauncher};
#[cfg(unix)]
pub use process::{WorkerCommand, process_launcher, run_as_child_process};
pub use protocol::Assignment;
pub use spawner::{IdleWorker, KillOnDrop, ListedWorker, Purpose, Spawner, WorkerHandle};
