//! What a supervisor and its instances share.

use std::sync::Arc;

use dormouse_core::{BranchRef, Error, ErrorCode};
use dormouse_link::{PeerRequest, Peers, Role, wait_for_lease};
use dormouse_store::{LeaseConflict, StoreExt};
use dormouse_writer::{Exit, Phase, was_replaced, watch};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::crash_backoff::CrashBackoff;
use super::events::Events;
use super::holds::EarlierHolds;
use super::registry::Registry;
use crate::admission::{Admission, AdmissionLimits};
use crate::errors::shutting_down;
use crate::launcher::{RemoteWriter, WriterHandle};
use crate::options::SupervisorOptions;
use crate::status::{LifecycleEvent, LifecycleState};

pub(crate) struct Context {
    pub options: SupervisorOptions,
    /// How to reach a writer that another replica started. With none, its branch is `HeldElsewhere`.
    pub peers: Option<Peers>,
    pub admission: Admission,
    pub instances: Registry,
    pub drain: watch::Sender<HostDrain>,
    pub crash_backoff: CrashBackoff,
    pub holds: EarlierHolds,
    pub events: Events,
    pub closing: watch::Sender<bool>,
    /// Why writers in this process did not stop cleanly, since a shutdown began.
    pub unclean_stops: Mutex<Vec<Error>>,
}

/// Whether this host drains. It changes as a whole, so a drain that was cancelled never has replicas.
#[derive(Clone, Default)]
pub(crate) struct HostDrain {
    /// When it was last asked for, unless it has been cancelled since.
    pub since: Option<Instant>,
    /// The endpoints of the replicas that take this host's branches.
    pub replicas: Vec<String>,
    /// How often a drain has been cancelled.
    pub cancels: u64,
}

impl Context {
    pub fn new(options: SupervisorOptions, peers: Option<Peers>) -> Arc<Self> {
        let limits = AdmissionLimits {
            slots: options.max_concurrent_warms.max(1),
            rooms: options.max_instances.map(|most| most.max(1)),
            queue: options.warm_queue_limit,
        };
        Arc::new(Self {
            options,
            peers,
            admission: Admission::new(limits),
            instances: Registry::default(),
            drain: watch::Sender::default(),
            crash_backoff: CrashBackoff::new(),
            holds: EarlierHolds::default(),
            events: Events::new(),
            closing: watch::Sender::new(false),
            unclean_stops: Mutex::default(),
        })
    }

    /// Notes for a shutdown what a writer in this process, which has ended, failed to do.
    pub fn note_end(&self, writer: &dyn WriterHandle) {
        if !*self.closing.borrow() || writer.engine().is_none() {
            return;
        }
        let report = writer.reports().borrow().clone();
        let target = &writer.info().target;
        let failure = match (report.phase, report.state.flush_error.clone()) {
            // It had nothing left to flush or release.
            (Phase::Ended(Exit::Failed(cause)), _) if was_replaced(&cause) => return,
            (Phase::Ended(Exit::Failed(cause)), _) => {
                cause.context(format_args!("{target} was not released cleanly"))
            }
            (_, Some(cause)) => cause.context(format_args!("the log of {target} was not flushed")),
            (_, None) => return,
        };
        self.unclean_stops.lock().push(failure);
    }

    /// The branch's writer, if an instance here watches one.
    pub fn writer(&self, target: &BranchRef) -> Option<Arc<dyn WriterHandle>> {
        self.instances.with_view(target, |view| view.writer.clone())?
    }

    /// While this host drains, the replica that is to run the branch. It is the same one each time.
    pub fn drain_target_for(&self, target: &BranchRef) -> Option<String> {
        let drain = self.drain.borrow();
        let replicas = &drain.replicas;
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

    /// A change of state that is still to be described and announced.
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
