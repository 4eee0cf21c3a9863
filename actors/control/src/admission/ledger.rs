//! The permits that are out, and the actor that they belong to.
//!
//! A [`WarmAdmission`](super::WarmAdmission) that crashes loses its state and its mailbox. Its successor is told of these
//! permits before anyone else can reach it, so it neither leaks a slot nor admits past its bound. Waiters queue again.

use std::collections::{BTreeMap, BTreeSet};

use dormouse_core::{Error, Result};
use dormouse_writer::watch;
use parking_lot::Mutex;
use ractor::{ActorId, ActorRef};

use super::actor::{AdmissionMsg, Internal};
use super::rooms::{Evict, Usage};

#[derive(Default)]
pub(super) struct Ledger {
    entries: Mutex<Entries>,
    /// The present actor, or why there will be no other.
    current: watch::Sender<Option<Result<ActorId>>>,
}

#[derive(Default)]
struct Entries {
    actor: Option<ActorRef<AdmissionMsg>>,
    slots: BTreeSet<u64>,
    rooms: BTreeMap<u64, (Evict, Usage)>,
}

impl Entries {
    fn actor(&self) -> &ActorRef<AdmissionMsg> {
        self.actor.as_ref().expect("an actor is spawned before its handle is given out")
    }

    /// If the actor is gone, its successor will have these entries.
    fn send(&self, message: impl Into<AdmissionMsg>) {
        let _ = self.actor().cast(message.into());
    }
}

impl Ledger {
    pub fn actor(&self) -> ActorRef<AdmissionMsg> {
        self.entries.lock().actor().clone()
    }

    pub fn stop_actor(&self) {
        if let Some(actor) = &self.entries.lock().actor {
            actor.stop(None);
        }
    }

    /// Sends `message`, and says to which actor.
    pub fn send(&self, message: impl Into<AdmissionMsg>) -> ActorId {
        let entries = self.entries.lock();
        entries.send(message);
        entries.actor().get_id()
    }

    /// Makes `actor`, which has had no message yet, the one that all go to.
    pub fn hand_to(&self, actor: ActorRef<AdmissionMsg>) {
        let id = actor.get_id();
        let mut entries = self.entries.lock();
        entries.actor = Some(actor);
        for number in &entries.slots {
            entries.send(Internal::KeepSlot(*number));
        }
        for (number, (evict, usage)) in &entries.rooms {
            entries.send(Internal::Occupy(*number, evict.clone(), *usage));
        }
        drop(entries);
        self.current.send_replace(Some(Ok(id)));
    }

    /// Gives `cause` to all who wait for a successor, until there is one.
    pub fn close(&self, cause: Error) {
        self.current.send_replace(Some(Err(cause)));
    }

    /// Waits until `ended` has a successor.
    pub async fn successor_of(&self, ended: ActorId) -> Result<()> {
        let current = self.current.subscribe().wait_for(|current| *current != Some(Ok(ended))).await;
        current.ok().flatten().expect("the ledger has a sender, and has had an actor").map(drop)
    }

    /// Notes what `granter` has given. False if it has been replaced, since its successor knows nothing of that.
    pub fn accept(&self, granter: ActorId, number: u64, room: Option<(Evict, Usage)>) -> bool {
        let mut entries = self.entries.lock();
        if entries.actor().get_id() != granter {
            return false;
        }
        entries.slots.insert(number);
        entries.rooms.extend(room.map(|room| (number, room)));
        true
    }

    pub fn leave(&self, number: u64) {
        let mut entries = self.entries.lock();
        entries.slots.remove(&number);
        entries.send(AdmissionMsg::Leave(number));
    }

    pub fn occupy_room(&self, number: u64, evict: Evict) {
        let mut entries = self.entries.lock();
        entries.rooms.insert(number, (evict.clone(), Usage::Busy));
        entries.send(Internal::Occupy(number, evict, Usage::Busy));
    }

    pub fn set_usage(&self, number: u64, usage: Usage) {
        let mut entries = self.entries.lock();
        if let Some((_, noted)) = entries.rooms.get_mut(&number) {
            *noted = usage;
        }
        entries.send(Internal::SetUsage(number, usage));
    }

    pub fn leave_room(&self, number: u64) {
        let mut entries = self.entries.lock();
        entries.rooms.remove(&number);
        entries.send(Internal::LeaveRoom(number));
    }
}
