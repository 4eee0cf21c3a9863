//! What the control API and its client both need, beyond the controller's own types.

use serde::{Deserialize, Serialize};

use crate::{BranchName, DatabaseName, Epoch, InstanceInfo, Lsn, TokenInfo, WakeTiming};

/// What a start over HTTP gives. It holds nothing awake: the branch idles from then on.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "server", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Started {
    /// The database.
    pub db: DatabaseName,
    /// The branch.
    pub branch: BranchName,
    /// The epoch of its writer.
    pub epoch: Epoch,
    /// Where a SQL client reaches it.
    pub url: String,
    /// Where other replicas and gateways reach its writer. It is the same on every replica.
    #[serde(default)]
    pub endpoint: Option<String>,
    /// False for the one start that caused the wake.
    pub coalesced: bool,
    /// Where the time of the wake went.
    pub timing: WakeTiming,
}

/// What a server says of itself.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "server", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct ServerInfo {
    /// Its controller's UUID.
    pub replica: String,
    /// Its release of Dormouse.
    pub version: String,
    /// The root of its data port, with a slash at the end.
    pub sql_url: String,
}

/// Which replica answered, and which is the reconciler.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "server", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct ClusterInfo {
    /// The UUID of the replica that answered.
    pub replica: String,
    /// The reconciler's. None between two of them.
    pub reconciler: Option<String>,
}

/// What a gateway gets for a wake.
#[cfg(feature = "server")]
#[derive(Serialize, Deserialize)]
pub(crate) struct Woken {
    pub endpoint: String,
}

#[derive(Serialize, Deserialize)]
#[cfg_attr(feature = "server", derive(schemars::JsonSchema))]
pub(crate) struct BranchUrl {
    pub url: String,
}

#[derive(Serialize, Deserialize)]
#[cfg_attr(feature = "server", derive(schemars::JsonSchema))]
pub(crate) struct TokenList {
    pub tokens: Vec<TokenInfo>,
}

#[derive(Serialize, Deserialize)]
#[cfg_attr(feature = "server", derive(schemars::JsonSchema))]
pub(crate) struct InstanceList {
    pub instances: Vec<InstanceInfo>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub next: Option<String>,
}

/// A branch that has been woken for a job.
#[derive(Serialize, Deserialize)]
#[cfg_attr(feature = "server", derive(schemars::JsonSchema))]
pub(crate) struct VisitBegun {
    /// Where a SQL client reaches it.
    pub url: String,
    /// Its present history. A reset gives it another.
    pub timeline: String,
    /// Its last durable commit.
    pub head_lsn: Lsn,
    /// Whether this call woke it.
    pub was_cold: bool,
}
