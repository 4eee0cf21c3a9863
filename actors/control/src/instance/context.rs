//! What a supervisor and its instances share.

use std::sync::Arc;

use dormouse_core::{BranchRef, Error, ErrorCode};
use dormouse_link::{PeerRequest, Peers, Role, wait_for_lease};
use dormouse_store::{LeaseConflict, StoreExt};
use dormouse_writer::watch;
use parking_lot::Mutex;
use tokio::sync::broadcast;

use super::crash_backoff::CrashBackoff;
use super::registry::Registry;
use crate::admission::{Admission, Capacity};
use crate::errors::shutting_down;
use crate::launcher::{RemoteWriter, WriterHandle};
use crate::options::SupervisorOptions;
use crate::status::{LifecycleEvent, LifecycleState};

/// How many events a subscriber may fall behind before it misses some.
const EVENT_BACKLOG: usize = 4096;

pub(crate) struct Context {
    pub options: SupervisorOptions,
    /// How to reach a writer that another replica started. With none, its branch is `HeldElsewhere`.
    pub peers: Option<Peers>,
    pub admission: Admission,
    pub instances: Registry,
    pub capacity: Option<Arc<Capacity>>,
    /// While this host drains, the endpoints of the replicas that take its branches.
    pub drain_targets: Mutex<Vec<String>>,
    pub crash_backoff: CrashBackoff,
    pub events: broadcast::Sender<LifecycleEvent>,
    pub closing: watch::Sender<bool>,
}

impl Context {
    pub async fn new(options: SupervisorOptions, peers: Option<Peers>) -> Arc<Self> {
        Arc::new(Self {
            admission: Admission::spawn(options.max_concurrent_warms.max(1), options.warm_queue_limit).await,
            capacity: options.max_instances.map(|most| Capacity::new(most.max(1), options.warm_queue_limit)),
            options,
            peers,
            instances: Registry::default(),
            drain_targets: Mutex::default(),
            crash_backoff: CrashBackoff::new(),
            events: broadcast::Sender::new(EVENT_BACKLOG),
            closing: watch::Sender::new(false),
        })
    }

    /// The branch's writer, if an instance here watches one.
    pub fn writer(&self, target: &BranchRef) -> Option<Arc<dyn WriterHandle>> {
        self.instances.with_view(target, |view| view.writer.clone())?
    }

    /// While this host drains, the replica that is to run the branch. It is the same one each time.
    pub fn drain_target_for(&self, target: &BranchRef) -> Option<String> {
        let replicas = self.drain_targets.lock();
        if replicas.is_empty() {
            return None;
        }
        let names = target.db.as_str().bytes().chain(target.branch.as_str().bytes());
        let hash = names.fold(0_usize, |sum, byte| sum.wrapping_mul(31).wrapping_add(byte.into()));
        Some(replicas[hash % replicas.len()].clone())
    }

    /// Has the replica whose endpoint is `replica` wake the branch.
    pub async fn wake_at(&self, replica: &str, target: &BranchRef) -> Result<Arc<dyn WriterHandle>, Error> {
        let unreachable = || Error::new(ErrorCode::Unavailable, "its writer cannot be reached");
        let peers = self.peers.as_ref().ok_or_else(unreachable)?;
        // As drains begin and end, that replica may in turn be waiting for this one.
        let asked =
            tokio::time::timeout(self.options.warm_deadline, peers.ask(replica, target, PeerRequest::Wake));
        let endpoint = asked.await.map_err(|_| unreachable())??.ok_or_else(unreachable)?;
        peers.connect(target, &endpoint, Role::Supervisor).await.map(RemoteWriter::found)
    }

    /// A change of state that is still to be described and [announced](Self::announce).
    pub fn event(&self, target: &BranchRef, state: LifecycleState) -> LifecycleEvent {
        LifecycleEvent {
            target: target.clone(),
            state,
            epoch: None,
            error: None,
            woken_by: None,
            timing: None,
            at: self.options.store.env().now(),
        }
    }

    pub fn announce(&self, event: LifecycleEvent) {
        tracing::debug!(branch = %event.target, state = %event.state, "changed state");
        // Nobody need be listening.
        let _ = self.events.send(event);
    }

    /// The writer that holds the lease, or none once the lease can be taken.
    pub async fn find_holder(&self, held: LeaseConflict) -> Result<Option<Arc<dyn WriterHandle>>, Error> {
        let found = match &self.peers {
            Some(peers) => self.unless_closing(peers.follow(held, Role::Supervisor)).await,
            None => self.unless_closing(wait_for_lease(&self.options.store, held)).await.map(|()| None),
        };
        Ok(found?.map(RemoteWriter::found))
    }

    /// Runs `wait`, unless the supervisor shuts down first.
    pub async fn unless_closing<T>(&self, wait: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        let mut closing = self.closing.subscribe();
        tokio::select! {
            biased;
            _ = closing.wait_for(|closing| *closing) => Err(shutting_down()),
            result = wait => result,
        }
    }
}
