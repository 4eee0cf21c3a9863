//! The actor that bounds how many branches warm at once.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use dormouse_core::Result;
use ractor::{Actor, ActorProcessingErr, ActorRef, RpcReplyPort};
use tokio::time::Instant;

use super::queue::WarmQueue;

/// What a [`WarmAdmission`] is asked. Each caller has a number of its own, and lower numbers go first.
#[non_exhaustive]
pub enum AdmissionMsg {
    /// Join the queue. The reply comes with a slot, and says when to start; or at once if the queue is full.
    Enter(u64, RpcReplyPort<Result<Instant>>),
    /// A holder of a slot offers to leave, and gets this reply once someone waits who is not in the background.
    AllowPreemption(u64, RpcReplyPort<()>),
    /// The holder takes that offer back.
    ForbidPreemption(u64),
    /// Give up the slot, or the place in the queue.
    Leave(u64),
}

/// A [`WarmAdmission`]'s state.
pub struct AdmissionState {
    pub(super) queue: WarmQueue,
    pub(super) gauges: Arc<Gauges>,
}

/// What the actor shows without being asked.
#[derive(Debug, Default)]
pub(super) struct Gauges {
    pub queued: AtomicUsize,
    pub admitted: AtomicUsize,
}

/// Admits warms by [`Priority`](crate::Priority), and then first come, first served. Spawn it with
/// [`Admission::spawn`](crate::Admission::spawn).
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
        let AdmissionState { queue, gauges } = state;
        let now = Instant::now();
        let mut start_at = now;
        match message {
            AdmissionMsg::Enter(number, reply) => start_at = queue.enter(number, reply, now),
            AdmissionMsg::AllowPreemption(number, preempted) => queue.allow_preemption(number, preempted),
            AdmissionMsg::ForbidPreemption(number) => queue.forbid_preemption(number),
            AdmissionMsg::Leave(number) => queue.leave(number),
        }
        // Free slots go first, so that nobody is pre-empted for a waiter who could have had one.
        queue.admit(start_at);
        queue.preempt();
        gauges.queued.store(queue.depth(), Ordering::Relaxed);
        gauges.admitted.store(queue.slots_in_use(), Ordering::Relaxed);
        Ok(())
    }
}
