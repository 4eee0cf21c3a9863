//! What an operator says of writers' Pods.

use std::collections::BTreeMap;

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
