//! Spawns workers as Kubernetes Pods. `docs/guides/kubernetes.md` describes it, and `dormouse-workers` has the launcher.
//!
//! A Pod starts as a worker with no branch. The spawner hears from its watch that the Pod runs, and calls it. The
//! launcher then gives it a branch as it would a process. From then on nothing that a client waits for goes through the
//! API server.
//!
//! | module | job |
//! |---|---|
//! | `spawn_pod` | makes a Pod, and follows it until its worker waits for a branch |
//! | `handle` | deletes one Pod, and says why it ended |
//! | `inventory` | the watch, and removing the Pods that have finished |
//! | `requests` | the other calls of the API server |
//! | `state` | what a Pod's status means |
//! | `options`, `template` | what a Pod is made of |
//! | `labels` | what a Pod is called and labelled |

mod handle;
mod inventory;
mod labels;
mod options;
mod requests;
mod spawn_pod;
mod state;
mod template;

pub use options::{Options, SCRATCH};
pub use spawn_pod::pod_launcher;
