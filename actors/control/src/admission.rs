//! The actor that bounds how many branches warm at once.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

use dormouse_wire::{Error, ErrorCode, Result};
use ractor::{Actor, ActorProcessingErr, ActorRef, RpcReplyPort};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep_until};

/// Warms that start together need the CPU together, at each round trip, and running databases wait behind
/// them. So those of a burst start this far apart, and each passes its place on to the next in its slot.
const STAGGER: Duration = Duration::from_micros(250);
/// With very many slots they start closer, so that all are filled in this time.
const MAX_RAMP: Duration = Duration::from_millis(40);
/// How far ahead of its place a warm may start, so that a few at once are not held.
const LEEWAY: Duration = Duration::from_millis(3);

/// What a [`WarmAdmission`] is asked. Each caller has a number of its own, and lower numbers go first.
#[non_exhaustive]
pub enum AdmissionMsg {
    /// Join the queue. The reply comes with a slot, and says when to start; or at once if the queue is full.
    Enter(u64, RpcReplyPort<Result<Instant>>),
    /// Give up the slot, or the place in the queue.
    Leave(u64),
}

/// A [`WarmAdmission`]'s state.
pub struct AdmissionState {
    slots: usize,
    queue_limit: usize,
    admitted: BTreeSet<u64>,
    queue: BTreeMap<u64, RpcReplyPort<Result<Instant>>>,
    /// When the last warm that found a slot free was to start.
    staggered_to: Instant,
    gauges: Arc<Gauges>,
}

#[derive(Debug, Default)]
struct Gauges {
    queued: AtomicUsize,
    admitted: AtomicUsize,
}

/// Admits warms first come, first served. Spawn it with [`Admission::spawn`].
pub struct WarmAdmission;

impl Actor for WarmAdmission {
    type Msg = AdmissionMsg;
    type State = AdmissionState;
    type Arguments = AdmissionState;

    async fn pre_start(
        &self,
        _: ActorRef<AdmissionMsg>,
        state: AdmissionState,
    ) -> Result<AdmissionState, ActorProcessingErr> {
        Ok(state)
    }

    async fn handle(
        &self,
        _: ActorRef<AdmissionMsg>,
        message: AdmissionMsg,
        state: &mut AdmissionState,
    ) -> Result<(), ActorProcessingErr> {
        let mut start_at = Instant::now();
        match message {
            AdmissionMsg::Enter(_, reply)
                if state.queue.len() >= state.queue_limit && state.admitted.len() >= state.slots =>
            {
                let message = format!(
                    "{} branches are already waiting to wake; try again shortly, or raise max_concurrent_warms",
                    state.queue.len()
                );
                let _ = reply.send(Err(Error::new(ErrorCode::Overloaded, message)));
            }
            AdmissionMsg::Enter(number, reply) => {
                if state.admitted.len() < state.slots {
                    let gap = STAGGER.min(MAX_RAMP.div_f64(state.slots as f64));
                    state.staggered_to = (state.staggered_to + gap).clamp(start_at, start_at + MAX_RAMP);
                    start_at = state.staggered_to.checked_sub(LEEWAY).unwrap_or(start_at);
                }
                state.queue.insert(number, reply);
            }
            AdmissionMsg::Leave(number) => {
                state.queue.remove(&number);
                state.admitted.remove(&number);
            }
        }
        while state.admitted.len() < state.slots
            && let Some((number, reply)) = state.queue.pop_first()
        {
            if reply.send(Ok(start_at)).is_ok() {
                state.admitted.insert(number);
            }
        }
        state.gauges.queued.store(state.queue.len(), Ordering::Relaxed);
        state.gauges.admitted.store(state.admitted.len(), Ordering::Relaxed);
        Ok(())
    }
}

/// Owns a [`WarmAdmission`], which ends when this is dropped.
#[derive(Debug)]
pub struct Admission {
    actor: ActorRef<AdmissionMsg>,
    next: AtomicU64,
    gauges: Arc<Gauges>,
}

/// A place in the queue, and then a slot. Dropping it gives up either, so a crash cannot leak one.
#[derive(Debug)]
pub struct Ticket {
    actor: ActorRef<AdmissionMsg>,
    number: u64,
}

impl Admission {
    /// Spawns an actor with this many slots, and room for `queue_limit` more to wait.
    pub async fn spawn(slots: usize, queue_limit: usize) -> Self {
        let gauges = Arc::<Gauges>::default();
        let state = AdmissionState {
            slots,
            queue_limit,
            admitted: BTreeSet::new(),
            queue: BTreeMap::new(),
            staggered_to: Instant::now(),
            gauges: gauges.clone(),
        };
        let (actor, _) = Actor::spawn(None, WarmAdmission, state).await.expect("its pre_start cannot fail");
        Self { actor, next: AtomicU64::new(0), gauges }
    }

    /// The actor, to send messages to directly.
    pub fn actor(&self) -> &ActorRef<AdmissionMsg> {
        &self.actor
    }

    /// Joins the queue now. The future gives the slot, or [`ErrorCode::Overloaded`]; dropping it leaves the queue.
    pub fn enter(&self) -> impl Future<Output = Result<Ticket>> + Send + use<> {
        let ticket = Ticket { actor: self.actor.clone(), number: self.next.fetch_add(1, Ordering::Relaxed) };
        let (reply, answer) = oneshot::channel();
        let _ = self.actor.cast(AdmissionMsg::Enter(ticket.number, reply.into()));
        async move {
            let start_at = answer.await.unwrap_or_else(|_| Err(crate::context::shutting_down()))?;
            if start_at > Instant::now() {
                sleep_until(start_at).await;
            }
            Ok(ticket)
        }
    }

    /// How many wait for a slot.
    pub fn queue_depth(&self) -> usize {
        self.gauges.queued.load(Ordering::Relaxed)
    }

    /// How many slots are taken.
    pub fn slots_in_use(&self) -> usize {
        self.gauges.admitted.load(Ordering::Relaxed)
    }
}

impl Drop for Admission {
    fn drop(&mut self) {
        self.actor.stop(None);
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let _ = self.actor.cast(AdmissionMsg::Leave(self.number));
    }
}
