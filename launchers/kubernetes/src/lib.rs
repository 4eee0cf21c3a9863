//! Runs each writer in a Kubernetes Pod. `docs/kubernetes.md` describes it.
//!
//! A Pod starts as a worker with no branch. The launcher hears from its watch that the Pod runs, calls it, and gives it
//! a branch as it would a process. From then on nothing that a client waits for goes through the API server.
//!
//! | module | job |
//! |---|---|
//! | `template`, `labels` | what a Pod is made of, and called |
//! | `state` | what a Pod's status means |
//! | `inventory` | the watch, and removing what has finished |
//! | `requests` | the other calls of the API server |
//! | `recruit` | from nothing to a worker that waits for its branch, and the spares |
//! | `launcher` | from there to a writer |

mod inventory;
mod labels;
mod launcher;
mod recruit;
mod requests;
mod state;
mod template;

use std::collections::BTreeMap;

pub use launcher::PodLauncher;

/// Where each Pod has an empty folder of its own. That is its `TMPDIR` too.
pub const SCRATCH: &str = "/scratch";

/// What writers' Pods are made of. It needs an `image`, or a `template` that has one.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// Where they run. The default is the namespace of the client's configuration, or of this process's own Pod.
    pub namespace: Option<String>,
    /// An image whose entry point, given the argument `worker`, runs a worker. It overrides the template's.
    pub image: Option<String>,
    /// A Pod in YAML or JSON. Its container `writer`, or else its first, is the worker.
    pub template: Option<String>,
    /// A Secret whose keys become the worker's variables.
    pub secret: Option<String>,
    /// Further variables, unless the template has them. Whoever can read Pods can read these.
    pub variables: BTreeMap<String, String>,
}
