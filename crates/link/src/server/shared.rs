//! What all the connections of one server share.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use async_trait::async_trait;
use dormouse_core::{BranchRef, Result};
use dormouse_writer::{WriterOptions, watch};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::channel::Channel;
use crate::messages::PeerRequest;
use crate::secret::Secret;

/// How long the last answers get, once a connection is to close.
pub(super) const CLOSE_TIME: Duration = Duration::from_secs(3);

/// A controller, as other replicas see it.
#[async_trait]
pub trait PeerHandler: Send + Sync + 'static {
    /// Does what another replica asks. A wake gives the endpoint of the branch's writer.
    async fn handle(&self, target: &BranchRef, request: PeerRequest) -> Result<Option<String>>;
}

pub(super) struct Shared {
    pub writers: WriterOptions,
    pub secret: Secret,
    pub needs_tls: bool,
    /// Whether this process has no controller, and so hands its metrics' readings to one.
    pub is_worker: bool,
    /// How many controllers watch its writers.
    pub supervisors: watch::Sender<usize>,
    pub peer_handler: OnceLock<Arc<dyn PeerHandler>>,
    /// Where the channel goes, while this process is a worker that no launcher has claimed.
    pub unclaimed: Mutex<Option<oneshot::Sender<Channel>>>,
}
