//! Emptying a host before maintenance, and taking the branches of another that does.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use dormouse_core::{BranchRef, Error, ErrorCode, Result};
use dormouse_link::{PeerHandler, PeerRequest};
use dormouse_store::{ReplicaMark, StoreExt};
use dormouse_writer::Blocker;
use futures::future::join_all;
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, timeout};

use crate::errors::log_failure;
use crate::instance::{Internal, View};
use crate::status::WakeCause;
use crate::supervisor::{Service, Supervisor};

/// How often a drain looks for other replicas, and asks again for each writer to be moved.
const PASS_EVERY: Duration = Duration::from_secs(1);
/// A branch that has been idle this long is stopped and not moved, unless it is kept warm.
const STOP_IF_IDLE_FOR: Duration = Duration::from_secs(1);
const MOVES_AT_ONCE: usize = 32;
/// How long another replica, or the store at a shutdown, has to answer.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);
const MARK_RETRY: Duration = Duration::from_secs(10);

/// How far a host's drain has got.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct DrainStatus {
    /// Whether it drains. That lasts until it is cancelled, or the replica restarts.
    pub draining: bool,
    /// How many other replicas take its branches. With none, each writer is replaced on this host.
    pub other_replicas: usize,
    /// The writers that are still to move or stop.
    pub remaining: Vec<Remaining>,
}

/// A writer that a drain waits for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Remaining {
    /// Its branch.
    pub target: BranchRef,
    /// What postpones its handoff, if anything does.
    pub postponed_by: Option<Blocker>,
}

/// Drains this host when asked, and lets other replicas find it. Dropping it ends both.
pub struct Drainer {
    shared: Arc<Shared>,
    /// None after a shutdown.
    service: Mutex<Option<Service>>,
}

struct Shared {
    supervisor: Supervisor,
    endpoint: Option<String>,
    /// The last mark that this replica has tried to store.
    mark: Mutex<Option<ReplicaMark>>,
}

impl Drainer {
    /// `endpoint` is where other replicas reach its [`peer_handler`](Self::peer_handler), if they do.
    pub fn spawn(supervisor: Supervisor, endpoint: Option<String>) -> Self {
        let shared = Arc::new(Shared { supervisor, endpoint, mark: Mutex::default() });
        let running = shared.clone();
        let service = shared.supervisor.supervise("drainer", move || {
            let shared = running.clone();
            async move {
                futures::join!(shared.keep_marked(), shared.keep_draining());
            }
        });
        Self { shared, service: Mutex::new(Some(service)) }
    }

    /// What answers other replicas.
    pub fn peer_handler(&self) -> Arc<dyn PeerHandler> {
        self.shared.clone()
    }

    /// Starts to move or stop every writer that this host has now. Later wakes go to other replicas, if there are any.
    pub async fn begin(&self) -> Result<DrainStatus> {
        let context = self.shared.supervisor.context();
        let cancels = context.drain.borrow().cancels;
        let replicas = self.shared.find_other_replicas().await?;
        context.options.launcher.replace_spares();
        // A cancel that came while it looked for replicas is the later request, and stands.
        context.drain.send_if_modified(|drain| {
            let is_wanted = drain.cancels == cancels;
            if is_wanted {
                drain.since = Some(Instant::now());
                drain.replicas = replicas;
            }
            is_wanted
        });
        Ok(self.status())
    }

    /// Ends the drain. Writers that have moved stay where they are.
    pub fn cancel(&self) {
        self.shared.supervisor.context().drain.send_modify(|drain| {
            drain.since = None;
            drain.replicas.clear();
            drain.cancels += 1;
        });
    }

    /// How far it has got.
    pub fn status(&self) -> DrainStatus {
        let remaining = |(target, view): (BranchRef, View)| Remaining {
            target,
            postponed_by: view.writer.and_then(|writer| writer.reports().borrow().state.blocker),
        };
        let drain = self.shared.supervisor.context().drain.borrow().clone();
        let remaining = self.shared.remaining().into_iter().map(remaining).collect();
        DrainStatus { draining: drain.since.is_some(), other_replicas: drain.replicas.len(), remaining }
    }

    /// Stops, and takes this replica off the store's list if the store allows.
    pub async fn shutdown(&self) {
        self.service.lock().take();
        let mark = self.shared.mark.lock().take();
        if let Some(mark) = mark {
            let unmarked = self.shared.supervisor.context().options.store.cluster().unmark_replica(&mark);
            let _ = timeout(REQUEST_TIMEOUT, log_failure("unlisting of this replica", unmarked)).await;
        }
    }
}

impl Shared {
    async fn keep_marked(&self) {
        let Some(endpoint) = &self.endpoint else { return };
        let store = &self.supervisor.context().options.store;
        loop {
            let mark = store.cluster().new_replica_mark();
            // Noted before the write, so that a shutdown removes a mark whose write it cut short.
            *self.mark.lock() = Some(mark.clone());
            let marked =
                log_failure("listing of this replica", store.cluster().mark_replica(&mark, endpoint)).await;
            sleep(marked.map_or(MARK_RETRY, |()| ReplicaMark::RENEW_EVERY)).await;
        }
    }

    async fn keep_draining(&self) {
        let drain = &self.supervisor.context().drain;
        let mut changes = drain.subscribe();
        while changes.wait_for(|drain| drain.since.is_some()).await.is_ok() {
            let moves = stream::iter(self.remaining()).map(|(target, view)| self.move_or_stop(target, view));
            moves.buffered(MOVES_AT_ONCE).collect::<()>().await;
            let _ = timeout(PASS_EVERY, changes.changed()).await;
            let found = log_failure("search for other replicas", self.find_other_replicas()).await;
            // Under the drain's lock, so that a cancel cannot come between the look and the change. Nobody need be woken.
            drain.send_if_modified(|drain| {
                if let Some(found) = found.filter(|_| drain.since.is_some()) {
                    drain.replicas = found;
                }
                false
            });
        }
    }

    async fn find_other_replicas(&self) -> dormouse_store::Result<Vec<String>> {
        let options = &self.supervisor.context().options;
        let Some(peers) = &self.supervisor.context().peers else { return Ok(Vec::new()) };
        let any = BranchRef::new("probe", "main").expect("these are valid names");
        let probe = async |endpoint: String| {
            let answer = timeout(REQUEST_TIMEOUT, peers.ask(&endpoint, &any, PeerRequest::Probe)).await;
            matches!(answer, Ok(Ok(_))).then_some(endpoint)
        };
        let mut marked = options.store.cluster().other_replicas().await?;
        // A replica that died here may have left its mark.
        marked.retain(|endpoint| Some(endpoint) != self.endpoint.as_ref());
        Ok(join_all(marked.into_iter().map(probe)).await.into_iter().flatten().collect())
    }

    /// With no other replica, a writer that was started after the drain began is where it should be.
    fn remaining(&self) -> Vec<(BranchRef, View)> {
        let context = self.supervisor.context();
        let drain = context.drain.borrow().clone();
        let Some(since) = drain.since else { return Vec::new() };
        let is_alone = drain.replicas.is_empty();
        let is_to_go = |view: &View| {
            view.launching
                || view.successor.is_some()
                || view.own_since.is_some_and(|own| own <= since || !is_alone)
        };
        let view = |(target, _)| context.instances.view(&target).filter(is_to_go).map(|view| (target, view));
        context.instances.states().into_iter().filter_map(view).collect()
    }

    async fn move_or_stop(&self, target: BranchRef, view: View) {
        let context = self.supervisor.context();
        // The drain may have been cancelled since this pass began.
        let Some(writer) = view.writer.filter(|_| context.drain.borrow().since.is_some()) else { return };
        let kept_warm =
            writer.reports().borrow().state.settings.kept_warm_for(context.options.store.env().now());
        let is_unused = view.idle_since.is_some_and(|since| since.elapsed() >= STOP_IF_IDLE_FOR);
        let is_same = |now: &View| now.has_writer(&writer);
        if is_unused && kept_warm.is_none() {
            context.instances.send_if(&target, Internal::Evict.into(), is_same);
        } else if let Some(peers) = &context.peers
            && let Some(replica) = context.drain_target_for(&target)
        {
            // If the replica does not answer, the next pass asks again.
            let take = PeerRequest::Take(writer.info().epoch);
            let _ = timeout(REQUEST_TIMEOUT, peers.ask(&replica, &target, take)).await;
        } else {
            context.instances.send_if(&target, Internal::Move.into(), is_same);
        }
    }
}

#[async_trait]
impl PeerHandler for Shared {
    async fn handle(&self, target: &BranchRef, request: PeerRequest) -> Result<Option<String>> {
        let supervisor = &self.supervisor;
        let context = self.supervisor.context();
        if context.drain.borrow().since.is_some() || !supervisor.is_running() {
            return Err(Error::new(ErrorCode::Unavailable, "that replica is draining too"));
        }
        let epoch = match request {
            PeerRequest::Wake => {
                let started = supervisor.wake_and_hold(target, WakeCause::Replica).await?;
                return Ok(started.endpoint().map(str::to_owned));
            }
            PeerRequest::Take(epoch) => epoch,
            _ => return Ok(None),
        };
        if context.writer(target).is_none() {
            supervisor.start(target).await?;
        }
        // Two replicas on one host may both count a worker as their own, so only its epoch tells.
        let is_same = |view: &View| view.writer.as_ref().is_some_and(|writer| writer.info().epoch == epoch);
        context.instances.send_if(target, Internal::Move.into(), is_same);
        Ok(None)
    }
}

impl fmt::Debug for Drainer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Drainer").field("endpoint", &self.shared.endpoint).finish_non_exhaustive()
    }
}
