//! The [`LeaseActor`]: its messages, its state and its handler. The [`machine`] decides, and this runs its effects.

use std::sync::Arc;
use std::time::Duration;

use dormouse_core::{BranchRef, Epoch, Error, ErrorCode, Result, format_duration};
use dormouse_store::{
    self as store, Acquired, Appender, AwakeMark, Branch, Claim, HeldLease, Publication, Purpose, Store,
    StoreExt, Timeline,
};
use ractor::{Actor, ActorProcessingErr, ActorRef, RpcReplyPort};
use tokio::task::AbortHandle;
use tracing::{Instrument, Span};

use super::machine::{self, Effect, Event, Given, State};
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

/// A [`LeaseActor`]'s state: its machine, and what that machine's effects work on.
pub struct LeaseState {
    machine: State,
    options: LeaseOptions,
    tasks: Tasks<LeaseMsg>,
    timer: Option<AbortHandle>,
    status: watch::Sender<LeaseStatus>,
    lease: Option<HeldLease>,
    mark: Option<AwakeMark>,
    publisher: Publisher,
    callers: Callers,
}

/// Those who wait for an answer.
#[derive(Default)]
struct Callers {
    acquire: Option<RpcReplyPort<store::Result<BranchLog>>>,
    /// For a write that has not been started.
    next_write: Vec<RpcReplyPort<Result<()>>>,
    /// For the write in flight, or for one that failed and is to be tried again.
    this_write: Vec<RpcReplyPort<Result<()>>>,
    release: Vec<RpcReplyPort<Result<()>>>,
}

/// What came with an event. Its effects take what they need, and the remainder is dropped.
#[derive(Default)]
struct Payload {
    request: Option<(Branch, Span)>,
    reply: Option<RpcReplyPort<store::Result<BranchLog>>>,
    lease: Option<HeldLease>,
    log: Option<store::Result<BranchLog>>,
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
            machine: State::Wanted,
            options: args.options,
            tasks: Tasks::new(me),
            timer: None,
            status: args.status,
            lease: None,
            mark: None,
            publisher: Arc::new(|| None),
            callers: Callers::default(),
        })
    }

    async fn handle(
        &self,
        _: ActorRef<LeaseMsg>,
        message: LeaseMsg,
        state: &mut LeaseState,
    ) -> Result<(), ActorProcessingErr> {
        let mut payload = Payload::default();
        let event = state.receive(message, &mut payload);
        let LeaseOptions { store, target, timing, .. } = &state.options;
        let lease = payload.lease.as_ref().or(state.lease.as_ref());
        let lag = lease.map_or(Duration::ZERO, HeldLease::heartbeat_lag);
        let given = Given { now: store.env().monotonic(), timing: *timing, lag, target };
        let (next, effects) = machine::step(std::mem::take(&mut state.machine), event, given);
        state.machine = next;
        for effect in effects {
            state.run(effect, &mut payload);
        }
        Ok(())
    }
}

impl LeaseState {
    /// Puts away what `message` carries, and says what it means to the machine.
    fn receive(&mut self, message: LeaseMsg, payload: &mut Payload) -> Event {
        match message {
            LeaseMsg::Acquire(branch, span, reply) => {
                payload.request = Some((*branch, span));
                payload.reply = Some(reply);
                Event::Acquire
            }
            LeaseMsg::Renew(reply) => {
                self.callers.next_write.push(reply);
                Event::Renew
            }
            LeaseMsg::Release { closed, reply } => {
                self.callers.release.push(reply);
                Event::Release { closed }
            }
            LeaseMsg::Internal(LeaseInternal(message)) => self.receive_internal(message, payload),
        }
    }

    fn receive_internal(&mut self, message: Internal, payload: &mut Payload) -> Event {
        match message {
            Internal::Attach(publisher) => {
                self.publisher = publisher;
                Event::Tick
            }
            Internal::Publish(reply) if self.has_published() => {
                let _ = reply.send(Ok(()));
                Event::Tick
            }
            Internal::Publish(reply) => {
                self.callers.next_write.push(reply);
                Event::Renew
            }
            Internal::Acquired(result) => match *result {
                Ok(Acquired { lease, timeline, appender, .. }) => {
                    payload.log = Some(Ok(BranchLog { timeline, appender }));
                    Event::Acquired { valid_until: payload.lease.insert(lease).valid_until() }
                }
                Err(cause) => {
                    payload.log = Some(Err(cause.clone()));
                    Event::NotAcquired(cause.into())
                }
            },
            Internal::Written(Ok(Some(lease))) => {
                Event::Renewed { valid_until: payload.lease.insert(*lease).valid_until() }
            }
            Internal::Written(Ok(None)) => Event::Released,
            Internal::Written(Err(cause)) => Event::WriteFailed(cause),
            Internal::Tick => Event::Tick,
        }
    }

    fn has_published(&self) -> bool {
        let wanted = (self.publisher)();
        wanted.zip(self.lease.as_ref()).is_some_and(|(wanted, lease)| lease.has_published(&wanted))
    }

    fn run(&mut self, effect: Effect, payload: &mut Payload) {
        let target = &self.options.target;
        match effect {
            Effect::Acquire => self.acquire(payload),
            Effect::RefuseAcquire => {
                let refusal = Error::invalid("a LeaseActor acquires once; spawn another");
                let _ = payload.reply.take().expect("it came with the event").send(Err(refusal.into()));
            }
            Effect::AnswerAcquire => self.answer_acquire(payload.log.take().expect("it came with the event")),
            Effect::CancelAcquire => self.cancel_acquire(),
            Effect::Keep => {
                let lease = payload.lease.take().expect("it came with the event");
                let valid_until = lease.valid_until();
                let settings = Arc::new(lease.record().settings.clone());
                self.status.send_replace(LeaseStatus::Held { valid_until, last_error: None, settings });
                self.lease = Some(lease);
            }
            Effect::ShowFailure(error) => {
                self.status.send_modify(|status| {
                    if let LeaseStatus::Held { last_error, .. } = status
                        && last_error.replace(error.clone()).is_none()
                    {
                        tracing::warn!(%target, %error, "the lease was not renewed");
                    }
                });
            }
            Effect::ShowEnd(end) => {
                self.status.send_replace(end.map_or_else(LeaseStatus::Lost, |()| LeaseStatus::Released));
            }
            Effect::WarnOfLoss(error) => tracing::warn!(%target, %error, "the lease was lost"),
            Effect::Forget => {
                self.lease = None;
                drop(self.tasks.abort_all());
            }
            Effect::Mark => self.mark(),
            Effect::Renew => self.write(None, None),
            Effect::Release { closed, unmark } => {
                self.write(Some(closed), self.mark.clone().filter(|_| unmark))
            }
            Effect::AnswerWritten => answer(&mut self.callers.this_write, &Ok(())),
            Effect::FailRenewals(cause) => {
                self.callers.this_write.append(&mut self.callers.next_write);
                answer(&mut self.callers.this_write, &Err(cause));
            }
            Effect::AnswerReleases(end) => answer(&mut self.callers.release, &end),
            Effect::SetTimer(wait) => {
                if let Some(earlier) = self.timer.replace(self.tasks.after(wait, Internal::Tick.into())) {
                    earlier.abort();
                }
            }
            Effect::Count(count) => self.options.store.env().metrics().count(count),
        }
    }

    fn acquire(&mut self, payload: &mut Payload) {
        let (branch, span) = payload.request.take().expect("it came with the event");
        self.callers.acquire = payload.reply.take();
        let mut claim = Claim::new(Purpose::Serve, self.options.timing.lease_ttl());
        claim.endpoint.clone_from(&self.options.endpoint);
        let store = self.options.store.clone();
        self.tasks.spawn(async move {
            let acquired = store.catalog().acquire(branch, &claim).instrument(span).await;
            LeaseMsg::from(Internal::Acquired(Box::new(acquired)))
        });
    }

    fn answer_acquire(&mut self, log: store::Result<BranchLog>) {
        let _ = self.callers.acquire.take().expect("the lease was asked for").send(log);
    }

    fn cancel_acquire(&mut self) {
        let LeaseOptions { store, target, timing, .. } = self.options.clone();
        self.answer_acquire(Err(stopped(&target).into()));
        let mut callers = std::mem::take(&mut self.callers.release);
        // The CAS may have landed. Once its task is gone, the store knows that the holder is dead.
        let aborted = self.tasks.abort_all();
        self.tasks.spawn(async move {
            aborted.await;
            answer(&mut callers, &within(timing.heartbeat_interval(), store.leases().reclaim(&target)).await);
            None
        });
    }

    /// This need not succeed.
    fn mark(&mut self) {
        let store = self.options.store.clone();
        let mark = self.mark.insert(store.cluster().new_mark(&self.options.target)).clone();
        self.tasks.spawn(async move {
            let _ = store.cluster().mark(&mark).await;
            None
        });
    }

    /// Starts a renewal, or with `closed` the release. `mark` is removed beside it, which need not succeed.
    fn write(&mut self, closed: Option<bool>, mark: Option<AwakeMark>) {
        let LeaseOptions { store, timing, .. } = self.options.clone();
        let lease = self.lease.clone().expect("the lease is held");
        let publication = (self.publisher)();
        self.callers.this_write.append(&mut self.callers.next_write);
        let is_awaited = !self.callers.this_write.is_empty();
        let write = async move {
            let publication = publication.as_ref();
            match closed {
                // One request that hangs must leave time for others.
                Some(closed) => {
                    within(timing.lease_ttl() / 3, lease.release(publication, closed)).await.map(|()| None)
                }
                None => {
                    let renewed =
                        lease.heartbeat(timing.heartbeat_interval(), publication, is_awaited).await?;
                    Ok(Some(Box::new(renewed)))
                }
            }
        };
        let unmark = async move {
            if let Some(mark) = mark {
                let _ = within(timing.heartbeat_interval() / 2, store.cluster().unmark(&mark)).await;
            }
        };
        self.tasks.spawn(async move {
            let (written, ()) = futures::join!(write, unmark);
            LeaseMsg::from(Internal::Written(written))
        });
    }
}

fn answer(callers: &mut Vec<RpcReplyPort<Result<()>>>, result: &Result<()>) {
    for caller in callers.drain(..) {
        let _ = caller.send(result.clone());
    }
}

/// Runs a request to the store, which fails as unavailable after `limit`.
async fn within<T>(limit: Duration, request: impl Future<Output = store::Result<T>>) -> Result<T> {
    let late = |_| {
        let limit = format_duration(limit);
        let message =
            format!("the store did not take a write within {limit}; check that it is up and has space");
        Error::new(ErrorCode::Unavailable, message)
    };
    Ok(tokio::time::timeout(limit, request).await.map_err(late)??)
}

impl Drop for LeaseState {
    /// This runs before the fields are dropped, so the writer stops reading before this host can take the lease again.
    fn drop(&mut self) {
        if matches!(*self.status.borrow(), LeaseStatus::Wanted | LeaseStatus::Held { .. }) {
            self.status.send_replace(LeaseStatus::Lost(lease_actor_ended(&self.options.target)));
        }
    }
}
