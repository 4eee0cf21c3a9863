//! The [`LeaseActor`]: its messages, its state and its handler.

use std::sync::Arc;
use std::time::Duration;

use dormouse_core::{BranchRef, Epoch, Error, Result};
use dormouse_store::{
    self as store, Acquired, Appender, AwakeMark, Branch, Claim, HeldLease, Publication, Purpose, Store,
    StoreExt, Timeline,
};
use ractor::{Actor, ActorProcessingErr, ActorRef, RpcReplyPort};
use tokio::task::AbortHandle;
use tracing::{Instrument, Span};

use super::renewal::within;
use super::status::LeaseStatus;
use crate::errors::{lease_actor_ended, stopped};
use crate::tasks::Tasks;
use crate::timing::Timing;
use crate::watch;

/// What a [`LeaseActor`] is asked.
#[non_exhaustive]
pub enum LeaseMsg {
    /// Raise the epoch, fence earlier holders, and start to heartbeat.
    /// Its requests are traced in the span.
    Acquire(Box<Branch>, Span, RpcReplyPort<store::Result<BranchLog>>),
    /// Renew before the next heartbeat is due. The status then has every change of settings from before this.
    Renew(RpcReplyPort<Result<()>>),
    /// Stop heartbeating and give the lease back.
    ///
    /// With `closed` it keeps trying until the lease runs out; without, it tries once.
    Release {
        /// The appender is closed, with every entry settled.
        closed: bool,
        /// Whether the record now shows no lease of ours.
        reply: RpcReplyPort<Result<()>>,
    },
    /// From the writer, or from the actor's own I/O.
    Internal(LeaseInternal),
}

/// A message that only Dormouse sends to a [`LeaseActor`].
pub struct LeaseInternal(Internal);

pub(super) enum Internal {
    /// From now on, each write of the record publishes what this gives.
    Attach(Publisher),
    /// Publish new layers before the next heartbeat is due. The reply comes once the record has them.
    Publish(RpcReplyPort<Result<()>>),
    /// The acquisition has ended.
    Acquired(Box<store::Result<Acquired>>),
    /// The write in flight has ended: with the renewed lease, or with none after a release.
    Written(Result<Option<Box<HeldLease>>>),
    /// The timer has run out.
    Tick,
}

impl From<Internal> for LeaseMsg {
    fn from(message: Internal) -> Self {
        Self::Internal(LeaseInternal(message))
    }
}

/// Gives what the record should say. It is asked just before each write.
pub(super) type Publisher = Arc<dyn Fn() -> Option<Publication> + Send + Sync>;

/// A branch's blocks and the appender of its log, which come with the lease. Only Dormouse's writer can use them.
pub struct BranchLog {
    pub(crate) timeline: Timeline,
    pub(crate) appender: Appender,
}

impl BranchLog {
    /// The epoch that the lease was taken under.
    pub fn epoch(&self) -> Epoch {
        self.timeline.epoch()
    }
}

/// What a [`LeaseActor`] needs.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct LeaseOptions {
    /// The store.
    pub store: Store,
    /// The branch.
    pub target: BranchRef,
    /// The TTL and the heartbeat interval.
    pub timing: Timing,
    /// Where other hosts can reach the holder.
    pub endpoint: Option<String>,
}

impl LeaseOptions {
    /// Options with no endpoint.
    pub fn new(store: Store, target: BranchRef, timing: Timing) -> Self {
        Self { store, target, timing, endpoint: None }
    }
}

/// What a [`LeaseActor`] starts with. [`LeaseHandle::spawn`](crate::LeaseHandle::spawn) makes it.
pub struct LeaseArgs {
    pub(super) options: LeaseOptions,
    pub(super) status: watch::Sender<LeaseStatus>,
}

/// A [`LeaseActor`]'s state.
pub struct LeaseState {
    pub(super) options: LeaseOptions,
    pub(super) tasks: Tasks<LeaseMsg>,
    pub(super) status: watch::Sender<LeaseStatus>,
    pub(super) acquiring: Option<RpcReplyPort<store::Result<BranchLog>>>,
    pub(super) lease: Option<HeldLease>,
    pub(super) publisher: Publisher,
    /// Those who wait for the next write.
    pub(super) waiting: Vec<RpcReplyPort<Result<()>>>,
    pub(super) releasing: Option<Release>,
    /// The one write in flight.
    pub(super) writing: Option<Write>,
    /// No write but a release starts before this.
    pub(super) not_before: Duration,
    pub(super) timer: Option<AbortHandle>,
    /// Stored beside the first renewal, so that a wake does not pay for it, nor a brief stay.
    pub(super) mark: Option<AwakeMark>,
}

/// A release that has been asked for.
pub(super) struct Release {
    pub(super) closed: bool,
    reply: RpcReplyPort<Result<()>>,
}

/// A write of the record, and those who wait for it.
pub(super) struct Write {
    pub(super) sent: Duration,
    pub(super) is_release: bool,
    pub(super) waiting: Vec<RpcReplyPort<Result<()>>>,
}

/// Acquires one branch's lease, renews it, and releases it. Spawn it with
/// [`LeaseHandle::spawn`](crate::LeaseHandle::spawn).
pub struct LeaseActor;

impl Actor for LeaseActor {
    type Msg = LeaseMsg;
    type State = LeaseState;
    type Arguments = LeaseArgs;

    async fn pre_start(
        &self,
        me: ActorRef<LeaseMsg>,
        args: LeaseArgs,
    ) -> Result<LeaseState, ActorProcessingErr> {
        Ok(LeaseState {
            options: args.options,
            tasks: Tasks::new(me),
            status: args.status,
            acquiring: None,
            lease: None,
            publisher: Arc::new(|| None),
            waiting: Vec::new(),
            releasing: None,
            writing: None,
            not_before: Duration::ZERO,
            timer: None,
            mark: None,
        })
    }

    async fn handle(
        &self,
        _: ActorRef<LeaseMsg>,
        message: LeaseMsg,
        state: &mut LeaseState,
    ) -> Result<(), ActorProcessingErr> {
        match message {
            LeaseMsg::Acquire(branch, span, reply) => state.acquire(*branch, span, reply),
            LeaseMsg::Renew(reply) => state.waiting.push(reply),
            LeaseMsg::Release { closed, reply } => state.release(closed, reply),
            LeaseMsg::Internal(LeaseInternal(message)) => match message {
                Internal::Attach(publisher) => state.publisher = publisher,
                Internal::Publish(reply) => state.publish(reply),
                Internal::Acquired(result) => state.acquired(*result),
                Internal::Written(result) => state.written(result),
                Internal::Tick => {}
            },
        }
        state.advance();
        Ok(())
    }
}

impl LeaseState {
    fn acquire(&mut self, branch: Branch, span: Span, reply: RpcReplyPort<store::Result<BranchLog>>) {
        if self.acquiring.is_some() || *self.status.borrow() != LeaseStatus::Wanted {
            let _ = reply.send(Err(Error::invalid("a LeaseActor acquires once; spawn another").into()));
            return;
        }
        let mut claim = Claim::new(Purpose::Serve, self.options.timing.lease_ttl());
        claim.endpoint.clone_from(&self.options.endpoint);
        let store = self.options.store.clone();
        self.acquiring = Some(reply);
        self.tasks.spawn(async move {
            let acquired = store.catalog().acquire(branch, &claim).instrument(span).await;
            LeaseMsg::from(Internal::Acquired(Box::new(acquired)))
        });
    }

    fn acquired(&mut self, result: store::Result<Acquired>) {
        let Some(reply) = self.acquiring.take() else { return };
        match result {
            Ok(Acquired { lease, timeline, appender, .. }) => {
                self.hold(lease);
                let _ = reply.send(Ok(BranchLog { timeline, appender }));
            }
            Err(error) => {
                self.end(LeaseStatus::Lost(error.clone().into()));
                let _ = reply.send(Err(error));
            }
        }
    }

    fn publish(&mut self, reply: RpcReplyPort<Result<()>>) {
        if let Some(wanted) = (self.publisher)()
            && let Some(lease) = &self.lease
            && lease.has_published(&wanted)
        {
            let _ = reply.send(Ok(()));
        } else {
            self.waiting.push(reply);
        }
    }

    fn release(&mut self, closed: bool, reply: RpcReplyPort<Result<()>>) {
        let Some(acquiring) = self.acquiring.take() else {
            self.releasing = Some(Release { closed, reply });
            return;
        };
        let LeaseOptions { store, target, timing, .. } = self.options.clone();
        let _ = acquiring.send(Err(stopped(&target).into()));
        self.status.send_replace(LeaseStatus::Released);
        // The CAS may have landed. Once its task is gone, the store knows that the holder is dead.
        let aborted = self.tasks.abort_all();
        self.tasks.spawn(async move {
            aborted.await;
            let _ = reply.send(within(timing.heartbeat_interval(), store.leases().reclaim(&target)).await);
            None
        });
    }

    pub(super) fn answer_without_lease(&mut self) {
        let released = match &*self.status.borrow() {
            LeaseStatus::Lost(error) => Err(error.clone()),
            _ => Ok(()),
        };
        let unpublished = released.clone().and(Err(stopped(&self.options.target)));
        for reply in self.waiting.drain(..) {
            let _ = reply.send(unpublished.clone());
        }
        if let Some(Release { reply, .. }) = self.releasing.take() {
            let _ = reply.send(released);
        }
    }

    pub(super) fn hold(&mut self, lease: HeldLease) {
        let valid_until = lease.valid_until();
        let settings = Arc::new(lease.record().settings.clone());
        self.status.send_replace(LeaseStatus::Held { valid_until, last_error: None, settings });
        self.lease = Some(lease);
    }

    pub(super) fn end(&mut self, status: LeaseStatus) {
        if let LeaseStatus::Lost(error) = &status
            && self.lease.is_some()
            && self.releasing.is_none()
        {
            tracing::warn!(target = %self.options.target, %error, "the lease was lost");
        }
        // The status goes first. Once the `HeldLease` is dropped, this host may take the lease again, and
        // the old writer must have stopped reading by then.
        self.status.send_replace(status);
        if let Some(write) = self.writing.take() {
            self.waiting.extend(write.waiting);
        }
        self.lease = None;
        drop(self.tasks.abort_all());
    }

    pub(super) fn now(&self) -> Duration {
        self.options.store.env().monotonic()
    }
}

impl Drop for LeaseState {
    fn drop(&mut self) {
        if matches!(*self.status.borrow(), LeaseStatus::Wanted | LeaseStatus::Held { .. }) {
            self.status.send_replace(LeaseStatus::Lost(lease_actor_ended(&self.options.target)));
        }
    }
}
