//! What the replicas on one store share: its identity, the reconciler's election, and marks of which replicas and
//! writers are running. Start at [`Cluster`].

mod awake;
mod election;
mod identity;
mod replicas;

use std::sync::Arc;

pub use awake::AwakeMark;
use dormouse_core::Env;
pub use election::{Election, Leadership};
pub use identity::Identity;
pub(crate) use identity::Installation;
pub use replicas::ReplicaMark;
use tokio::sync::OnceCell;

use crate::io::Objects;
use crate::lease::Leases;
use crate::record::Records;
use crate::schedule::Schedule;

/// One replica's part in its cluster.
pub struct Cluster {
    pub(crate) env: Env,
    pub(crate) objects: Arc<Objects>,
    pub(crate) records: Arc<Records>,
    pub(crate) schedule: Arc<Schedule>,
    pub(crate) leases: Arc<Leases>,
    pub(crate) identity: OnceCell<Identity>,
}
