//! The typed way to queue at a [`WarmAdmission`].

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use dormouse_core::Result;
use ractor::{Actor, ActorRef};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep_until};

use super::actor::{AdmissionMsg, AdmissionState, Gauges, WarmAdmission};
use super::queue::{Priority, WarmQueue};
use crate::errors::shutting_down;

/// Owns a [`WarmAdmission`], which ends when this is dropped.
#[derive(Debug)]
pub struct Admission {
    actor: ActorRef<AdmissionMsg>,
    next: AtomicU64,
    gauges: Arc<Gauges>,
}

/// A place in the queue, and then a slot. Dropping it gives up either, so a crash cannot leak one.
#[derive(Debug)]
pub struct WarmPermit {
    actor: ActorRef<AdmissionMsg>,
    number: u64,
}

impl Admission {
    /// Spawns an actor with this many slots, and room for `queue_limit` more to wait.
    pub async fn spawn(slots: usize, queue_limit: usize) -> Self {
        let gauges = Arc::<Gauges>::default();
        let state = AdmissionState { queue: WarmQueue::new(slots, queue_limit), gauges: gauges.clone() };
        let (actor, _) = Actor::spawn(None, WarmAdmission, state).await.expect("its pre_start cannot fail");
        Self { actor, next: AtomicU64::new(0), gauges }
    }

    /// The actor, to send messages to directly.
    pub fn actor(&self) -> &ActorRef<AdmissionMsg> {
        &self.actor
    }

    /// Joins the queue now. The future gives the slot, or [`Overloaded`](dormouse_core::ErrorCode::Overloaded).
    /// Dropping it leaves the queue.
    pub fn enter(&self) -> impl Future<Output = Result<WarmPermit>> + Send + use<> {
        self.enter_as(Priority::Client)
    }

    /// As [`enter`](Self::enter), at any priority.
    pub fn enter_as(&self, priority: Priority) -> impl Future<Output = Result<WarmPermit>> + Send + use<> {
        let number = priority.first_number() + self.next.fetch_add(1, Ordering::Relaxed);
        // Made before the message is sent, so that a caller who leaves at any point gives up its place.
        let permit = WarmPermit { actor: self.actor.clone(), number };
        let (reply, answer) = oneshot::channel();
        let _ = self.actor.cast(AdmissionMsg::Enter(permit.number, reply.into()));
        async move {
            let start_at = answer.await.unwrap_or_else(|_| Err(shutting_down()))?;
            if start_at > Instant::now() {
                sleep_until(start_at).await;
            }
            Ok(permit)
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

impl WarmPermit {
    /// Offers to give the slot up. The future says true once a client waits for it, and false if the offer is
    /// [taken back](Self::forbid_preemption).
    pub(crate) fn allow_preemption(&self) -> impl Future<Output = bool> + Send + use<> {
        let (port, preempted) = oneshot::channel();
        let _ = self.actor.cast(AdmissionMsg::AllowPreemption(self.number, port.into()));
        async move { preempted.await.is_ok() }
    }

    /// Takes that offer back.
    pub(crate) fn forbid_preemption(&self) {
        let _ = self.actor.cast(AdmissionMsg::ForbidPreemption(self.number));
    }
}

impl Drop for WarmPermit {
    fn drop(&mut self) {
        let _ = self.actor.cast(AdmissionMsg::Leave(self.number));
    }
}
