//! The typed way to queue at a [`WarmAdmission`].

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use dormouse_core::{Error, ErrorCode, Result};
use dormouse_writer::watch;
use futures::FutureExt;
use futures::future::BoxFuture;
use ractor::{Actor, ActorCell, ActorId, ActorRef, SpawnErr};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep_until};

use super::actor::{AdmissionMsg, AdmissionState, Gauges, Internal, WarmAdmission};
use super::ledger::Ledger;
use super::permits::{RoomPermit, WarmPermit};
use super::queue::{Priority, WarmQueue};
use super::rooms::{Evict, Rooms, Usage};

/// The bounds that a [`WarmAdmission`] keeps.
#[derive(Clone, Copy, Debug)]
pub(crate) struct AdmissionLimits {
    pub slots: usize,
    pub rooms: Option<usize>,
    /// How many may wait for a slot, and how many for a room.
    pub queue: usize,
}

/// Owns a [`WarmAdmission`], which ends when this is dropped. It goes on working when a supervisor restarts that actor.
pub struct Admission {
    limits: AdmissionLimits,
    ledger: Arc<Ledger>,
    gauges: Arc<Gauges>,
    next: AtomicU64,
    /// How many branches are on their way to the queue, and have no actor yet.
    arriving: AtomicUsize,
}

impl Admission {
    /// Spawns an actor with this many slots, and room for `queue_limit` more to wait. It has no supervisor, so if it is
    /// killed its callers get an error.
    pub async fn spawn(slots: usize, queue_limit: usize) -> Self {
        let this = Self::new(AdmissionLimits { slots, rooms: None, queue: queue_limit });
        let (actor, _) =
            Actor::spawn(None, WarmAdmission, this.state()).await.expect("its pre_start cannot fail");
        this.ledger.hand_to(actor);
        this.close(Error::new(ErrorCode::Crashed, "the admission actor has ended; spawn another"));
        this
    }

    /// It must be given an actor before it is used.
    pub(crate) fn new(limits: AdmissionLimits) -> Self {
        Self {
            limits,
            ledger: Arc::default(),
            gauges: Arc::default(),
            next: AtomicU64::new(0),
            arriving: AtomicUsize::new(0),
        }
    }

    /// Spawns an actor under `supervisor`, which carries on from any earlier one.
    pub(crate) async fn spawn_actor(&self, supervisor: ActorCell) -> Result<ActorId, SpawnErr> {
        let (actor, _) = Actor::spawn_linked(None, WarmAdmission, self.state(), supervisor).await?;
        let id = actor.get_id();
        self.ledger.hand_to(actor);
        Ok(id)
    }

    /// No actor will follow the present one, so once that has ended its callers get `cause`.
    pub(crate) fn close(&self, cause: Error) {
        self.ledger.close(cause);
        self.gauges.queued.store(0, Ordering::Relaxed);
        self.gauges.admitted.store(0, Ordering::Relaxed);
    }

    fn state(&self) -> AdmissionState {
        let AdmissionLimits { slots, rooms, queue } = self.limits;
        AdmissionState {
            rooms: Rooms::new(rooms.unwrap_or(usize::MAX), queue),
            queue: WarmQueue::new(slots, queue),
            gauges: self.gauges.clone(),
        }
    }

    /// The present actor, to send messages to directly.
    pub fn actor(&self) -> ActorRef<AdmissionMsg> {
        self.ledger.actor()
    }

    /// Joins the queue now. The future gives the slot, or [`Overloaded`](dormouse_core::ErrorCode::Overloaded).
    /// Dropping it leaves the queue.
    pub fn enter(&self) -> impl Future<Output = Result<WarmPermit>> + Send + use<> {
        self.enter_as(Priority::Client)
    }

    /// As [`enter`](Self::enter), at any priority.
    pub fn enter_as(&self, priority: Priority) -> impl Future<Output = Result<WarmPermit>> + Send + use<> {
        self.queue(priority, None, None).map(|permits| permits.map(|(slot, _)| slot))
    }

    /// As [`enter_as`](Self::enter_as), for a branch that is to stay awake. On a host with a cap, it gets a room too.
    ///
    /// Before another branch is stopped for a client, `check` runs. Its error ends the wait.
    pub(crate) fn enter_to_wake<C: Future<Output = Result<()>> + Send + 'static>(
        &self,
        priority: Priority,
        evict: Evict,
        check: C,
    ) -> impl Future<Output = Result<(WarmPermit, Option<RoomPermit>)>> + Send + use<C> {
        let evict = self.limits.rooms.map(|_| evict);
        let check = (evict.is_some() && priority != Priority::Background).then(|| check.boxed());
        self.queue(priority, evict, check)
    }

    fn queue(
        &self,
        priority: Priority,
        evict: Option<Evict>,
        check: Option<BoxFuture<'static, Result<()>>>,
    ) -> impl Future<Output = Result<(WarmPermit, Option<RoomPermit>)>> + Send + use<> {
        let number = self.next_number(priority);
        // Made before the message is sent, so that a caller who leaves at any point gives up its place.
        let slot = WarmPermit { ledger: self.ledger.clone(), number };
        let room = evict.as_ref().map(|_| RoomPermit { ledger: self.ledger.clone(), number });
        let mut caller = Caller { ledger: self.ledger.clone(), number, evict, check };
        let first = caller.ask();
        async move {
            let start_at = caller.until_admitted(first).await?;
            if start_at > Instant::now() {
                sleep_until(start_at).await;
            }
            Ok((slot, room))
        }
    }

    /// A room for a writer that runs already, even over the cap. None if this host has no cap.
    pub(crate) fn take_room(&self, evict: Evict) -> Option<RoomPermit> {
        self.limits.rooms?;
        let number = self.next_number(Priority::Client);
        self.ledger.occupy_room(number, evict);
        Some(RoomPermit { ledger: self.ledger.clone(), number })
    }

    fn next_number(&self, priority: Priority) -> u64 {
        priority.first_number() + self.next.fetch_add(1, Ordering::Relaxed)
    }

    /// How many branches wait for their turn to wake.
    pub fn queue_depth(&self) -> usize {
        self.arriving.load(Ordering::Relaxed) + self.gauges.queued.load(Ordering::Relaxed)
    }

    /// How many slots are taken.
    pub fn slots_in_use(&self) -> usize {
        self.gauges.admitted.load(Ordering::Relaxed)
    }

    /// Counts this many branches as waiting, beside those that have joined the queue.
    pub(crate) fn set_arriving(&self, branches: usize) {
        self.arriving.store(branches, Ordering::Relaxed);
    }

    /// Whether a client waits for a room, and no branch is known to be idle.
    pub(crate) fn is_short_of_room(&self) -> watch::Receiver<bool> {
        self.gauges.is_short_of_room.subscribe()
    }
}

impl Drop for Admission {
    fn drop(&mut self) {
        self.close(crate::errors::shutting_down());
        self.ledger.stop_actor();
    }
}

impl fmt::Debug for Admission {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Admission").field("limits", &self.limits).finish_non_exhaustive()
    }
}

/// One who waits. It keeps its number, and so its place, however often it must ask.
struct Caller {
    ledger: Arc<Ledger>,
    number: u64,
    /// None if it needs no room.
    evict: Option<Evict>,
    check: Option<BoxFuture<'static, Result<()>>>,
}

/// A request that has been sent.
struct Asked {
    actor: ActorId,
    answer: oneshot::Receiver<Result<Instant>>,
    would_evict: Option<oneshot::Receiver<()>>,
}

impl Caller {
    fn ask(&mut self) -> Asked {
        let number = self.number;
        let (reply, answer) = oneshot::channel();
        let (warning, would_evict) = self.check.as_ref().map(|_| oneshot::channel()).unzip();
        let actor = match self.evict.clone() {
            Some(evict) => self.ledger.send(Internal::EnterForRoom {
                number,
                evict,
                reply: reply.into(),
                would_evict: warning,
            }),
            None => self.ledger.send(AdmissionMsg::Enter(number, reply.into())),
        };
        Asked { actor, answer, would_evict }
    }

    /// Gives the time at which to start.
    async fn until_admitted(&mut self, mut asked: Asked) -> Result<Instant> {
        loop {
            if let Ok(answer) = asked.answer.await {
                let start_at = answer?;
                let usage = Usage::at_first(Priority::of(self.number));
                if self.ledger.accept(
                    asked.actor,
                    self.number,
                    self.evict.clone().map(|evict| (evict, usage)),
                ) {
                    return Ok(start_at);
                }
            } else if let Some(would_evict) = asked.would_evict
                && would_evict.await.is_ok()
            {
                self.check.take().expect("the warning was asked for").await?;
            } else {
                self.ledger.successor_of(asked.actor).await?;
            }
            asked = self.ask();
        }
    }
}
