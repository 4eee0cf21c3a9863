//! The actor that bounds how many branches warm at once, and how many are awake.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use dormouse_core::Result;
use dormouse_writer::watch;
use ractor::{Actor, ActorProcessingErr, ActorRef, RpcReplyPort};
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::queue::{Reply, WarmQueue};
use super::rooms::{Evict, Rooms, Usage};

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
    /// From an instance, about its room, or from the supervisor.
    Internal(AdmissionInternal),
}

/// A message that only Dormouse sends to a [`WarmAdmission`].
pub struct AdmissionInternal(Internal);

pub(super) enum Internal {
    /// As [`AdmissionMsg::Enter`], and the reply comes with a room too.
    EnterForRoom {
        number: u64,
        evict: Evict,
        reply: Reply,
        /// If this is given and the caller would have another branch stopped, it hears so here, and is not queued.
        would_evict: Option<oneshot::Sender<()>>,
    },
    /// This caller has a room, even over the cap.
    Occupy(u64, Evict, Usage),
    SetUsage(u64, Usage),
    /// Give up the room, or the place in the queue.
    LeaveRoom(u64),
    /// This caller has a slot from an earlier actor.
    KeepSlot(u64),
}

impl From<Internal> for AdmissionMsg {
    fn from(message: Internal) -> Self {
        Self::Internal(AdmissionInternal(message))
    }
}

/// A [`WarmAdmission`]'s state.
pub struct AdmissionState {
    pub(super) rooms: Rooms,
    pub(super) queue: WarmQueue,
    pub(super) gauges: Arc<Gauges>,
}

/// What the actor shows without being asked.
#[derive(Debug, Default)]
pub(super) struct Gauges {
    pub queued: AtomicUsize,
    pub admitted: AtomicUsize,
    pub is_short_of_room: watch::Sender<bool>,
}

/// Admits warms by [`Priority`](crate::Priority), and then first come, first served. A
/// [`DbSupervisor`](crate::DbSupervisor) has one as its child, and [`Admission::spawn`](crate::Admission::spawn) spawns
/// one on its own.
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
        state.show();
        Ok(state)
    }

    async fn handle(
        &self,
        _: ActorRef<AdmissionMsg>,
        message: AdmissionMsg,
        state: &mut AdmissionState,
    ) -> Result<(), ActorProcessingErr> {
        let now = Instant::now();
        match message {
            AdmissionMsg::Enter(number, reply) => state.queue.enter(number, reply, now),
            AdmissionMsg::AllowPreemption(number, preempted) => {
                state.queue.allow_preemption(number, preempted)
            }
            AdmissionMsg::ForbidPreemption(number) => state.queue.forbid_preemption(number),
            AdmissionMsg::Leave(number) => {
                state.rooms.leave_queue(number);
                state.queue.leave(number);
            }
            AdmissionMsg::Internal(AdmissionInternal(message)) => state.handle_internal(message),
        }
        // What is free goes first, so that nobody is stopped for a waiter who could have had it.
        state.queue.admit(now);
        while let Some((number, reply)) = state.rooms.grant() {
            state.queue.enter(number, reply, now);
        }
        state.rooms.evict_idle();
        state.queue.preempt();
        state.show();
        Ok(())
    }
}

impl AdmissionState {
    fn handle_internal(&mut self, message: Internal) {
        match message {
            Internal::EnterForRoom { would_evict: Some(caller), .. } if self.rooms.would_evict() => {
                let _ = caller.send(());
            }
            Internal::EnterForRoom { number, evict, reply, .. } => self.rooms.enter(number, evict, reply),
            Internal::Occupy(number, evict, usage) => self.rooms.occupy(number, evict, usage),
            Internal::SetUsage(number, usage) => self.rooms.set_usage(number, usage),
            Internal::LeaveRoom(number) => self.rooms.leave(number),
            Internal::KeepSlot(number) => self.queue.occupy(number),
        }
    }

    fn show(&self) {
        self.gauges.queued.store(self.rooms.depth() + self.queue.depth(), Ordering::Relaxed);
        self.gauges.admitted.store(self.queue.slots_in_use(), Ordering::Relaxed);
        let is_short = self.rooms.is_short();
        if *self.gauges.is_short_of_room.borrow() != is_short {
            self.gauges.is_short_of_room.send_replace(is_short);
        }
    }
}
