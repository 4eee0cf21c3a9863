//! What a supervisor and its instances share.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use dashmap::DashMap;
use dormouse_link::{Peers, Role, wait_for_lease};
use dormouse_store::{Held, Store, Timestamp};
use dormouse_wire::{BranchRef, Epoch, Error, ErrorCode};
use dormouse_writer::watch;
use ractor::ActorRef;
use tokio::sync::broadcast;

use crate::troubles::Troubles;
use crate::{Admission, InstanceMsg, Launcher, LifecycleState, RemoteWriter, WaiterId, WriterHandle};

/// How many events a subscriber may fall behind before it misses some.
const EVENT_BACKLOG: usize = 4096;

/// What a supervisor needs.
#[derive(Clone)]
#[non_exhaustive]
pub struct SupervisorOptions {
    /// The store.
    pub store: Store,
    /// Where writers run.
    pub launcher: Arc<dyn Launcher>,
    /// How to reach a writer that another replica started. With none, its branch is `HeldElsewhere`.
    pub peers: Option<Peers>,
    /// How long a branch with no work and no holds stays awake.
    pub idle_timeout: Duration,
    /// How long a warm may take, from its admission or its last progress.
    pub warm_deadline: Duration,
    /// How many branches may warm at once.
    pub max_concurrent_warms: usize,
    /// How many more may wait. Past that, a start is refused at once.
    pub warm_queue_limit: usize,
}

impl SupervisorOptions {
    /// The default `idle_timeout`.
    pub const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
    /// The default `warm_deadline`.
    pub const WARM_DEADLINE: Duration = Duration::from_secs(10);
    /// The default limit of the admission queue.
    pub const WARM_QUEUE_LIMIT: usize = 16_384;

    /// The default options.
    pub fn new(store: Store, launcher: Arc<dyn Launcher>) -> Self {
        Self {
            store,
            launcher,
            peers: None,
            idle_timeout: Self::IDLE_TIMEOUT,
            warm_deadline: Self::WARM_DEADLINE,
            max_concurrent_warms: Self::default_concurrent_warms(),
            warm_queue_limit: Self::WARM_QUEUE_LIMIT,
        }
    }

    /// 64 for each CPU, since a warm in process mostly waits for the store.
    pub fn default_concurrent_warms() -> usize {
        64 * std::thread::available_parallelism().map_or(1, usize::from)
    }
}

impl fmt::Debug for SupervisorOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SupervisorOptions").field("idle_timeout", &self.idle_timeout).finish_non_exhaustive()
    }
}

/// A branch changed state on this host.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LifecycleEvent {
    /// The branch.
    pub target: BranchRef,
    /// Its new state.
    pub state: LifecycleState,
    /// Its writer's epoch, while it has one.
    pub epoch: Option<Epoch>,
    /// Why it went Cold, if it failed.
    pub error: Option<Error>,
    /// When.
    pub at: Timestamp,
}

/// One live branch.
pub struct Slot {
    pub(crate) actor: ActorRef<InstanceMsg>,
    pub(crate) view: watch::Sender<View>,
    /// Why the actor crashed, once its successor is in place.
    pub(crate) crashed: watch::Sender<Option<Error>>,
}

impl Slot {
    pub(crate) fn has_retired(&self) -> bool {
        self.view.borrow().retired
    }

    /// Lets the actor retire, if it is Cold and nobody waits.
    pub(crate) fn disown(&self) {
        let _ = self.actor.cast(InstanceMsg::GiveUp(WaiterId::unique()));
    }
}

/// What an instance shows without being asked.
#[derive(Clone, Default)]
pub(crate) struct View {
    pub state: Option<LifecycleState>,
    pub writer: Option<Arc<dyn WriterHandle>>,
    pub launching: bool,
    pub retired: bool,
}

pub(crate) struct Context {
    pub options: SupervisorOptions,
    pub admission: Admission,
    /// Only the supervisor adds to it. An instance takes itself out as it retires.
    pub slots: DashMap<BranchRef, Arc<Slot>>,
    pub troubles: Troubles,
    pub events: broadcast::Sender<LifecycleEvent>,
    pub closing: watch::Sender<bool>,
}

impl Context {
    pub async fn new(options: SupervisorOptions) -> Arc<Self> {
        Arc::new(Self {
            admission: Admission::spawn(options.max_concurrent_warms.max(1), options.warm_queue_limit).await,
            options,
            slots: DashMap::new(),
            troubles: Troubles::new(),
            events: broadcast::Sender::new(EVENT_BACKLOG),
            closing: watch::Sender::new(false),
        })
    }

    pub fn announce(
        &self,
        target: &BranchRef,
        state: LifecycleState,
        epoch: Option<Epoch>,
        error: Option<Error>,
    ) {
        tracing::debug!(%target, %state, "changed state");
        // Nobody need be listening.
        let _ = self.events.send(LifecycleEvent {
            target: target.clone(),
            state,
            epoch,
            error,
            at: self.options.store.env().now(),
        });
    }

    /// The writer that holds the lease, or none once the lease can be taken.
    pub async fn follow(&self, held: Held) -> Result<Option<Arc<dyn WriterHandle>>, Error> {
        let found = match &self.options.peers {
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

pub(crate) fn shutting_down() -> Error {
    Error::new(ErrorCode::Unavailable, "this controller is shutting down; try again, or use another")
}
