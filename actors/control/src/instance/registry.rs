//! The branches that have an actor.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use dashmap::DashMap;
use dormouse_core::{BranchRef, DatabaseName, Error};
use dormouse_writer::watch;
use parking_lot::Mutex;
use ractor::ActorRef;

use super::actor::InstanceMsg;
use super::view::View;
use super::waiter::WaiterId;
use crate::status::{LifecycleState, LoadSample};

/// Held for each launch and each reclaim of one branch. One that was cancelled may still be running on another thread, and
/// a reclaim that got ahead of it would miss the writer that it starts.
pub(crate) type LauncherTurn = Arc<tokio::sync::Mutex<()>>;

/// One live branch.
pub(crate) struct InstanceEntry {
    pub actor: ActorRef<InstanceMsg>,
    pub view: watch::Sender<View>,
    /// Why the actor crashed, once its successor is in place.
    pub crashed: watch::Sender<Option<Error>>,
    pub launcher_turn: LauncherTurn,
    pub samples: Mutex<VecDeque<LoadSample>>,
}

impl InstanceEntry {
    pub fn new(actor: ActorRef<InstanceMsg>, view: watch::Sender<View>, launcher_turn: LauncherTurn) -> Self {
        Self { actor, view, crashed: watch::Sender::new(None), launcher_turn, samples: Mutex::default() }
    }

    /// Its actor has crashed. Nobody may go on waiting for what that showed.
    pub fn end(&self, cause: Error) {
        self.view.send_replace(View::default());
        self.crashed.send_replace(Some(cause));
    }

    pub fn has_retired(&self) -> bool {
        self.view.borrow().retired
    }

    /// Lets the actor retire, if it is Cold and nobody waits.
    pub fn allow_retirement(&self) {
        let _ = self.actor.cast(InstanceMsg::GiveUp(WaiterId::unique()));
    }
}

/// Only the supervisor adds to it. An instance takes itself out as it retires.
#[derive(Default)]
pub(crate) struct Registry {
    entries: DashMap<BranchRef, Arc<InstanceEntry>>,
    /// The keys of `entries`.
    by_database: Mutex<BTreeMap<DatabaseName, BTreeSet<BranchRef>>>,
}

impl Registry {
    /// Adds an instance, and sends it `first_message` if there is one.
    pub fn insert(&self, target: BranchRef, entry: Arc<InstanceEntry>, first_message: Option<InstanceMsg>) {
        self.by_database.lock().entry(target.db.clone()).or_default().insert(target.clone());
        // The message is sent under the map's lock. Any later, and a start could get ahead of it. Any earlier, and
        // the actor could retire on it before it is in the map, and would then stay there.
        let locked = self.entries.entry(target).insert(entry);
        if let Some(message) = first_message {
            let _ = locked.actor.cast(message);
        }
    }

    pub fn remove(&self, target: &BranchRef) {
        // The index goes first. Once the entry is gone, the supervisor may add the branch again.
        let mut by_database = self.by_database.lock();
        if let Some(branches) = by_database.get_mut(&target.db) {
            branches.remove(target);
            if branches.is_empty() {
                by_database.remove(&target.db);
            }
        }
        drop(by_database);
        self.entries.remove(target);
    }

    pub fn get(&self, target: &BranchRef) -> Option<Arc<InstanceEntry>> {
        self.entries.get(target).map(|entry| entry.clone())
    }

    /// Reads a branch's view, with no copy of it.
    pub fn with_view<T>(&self, target: &BranchRef, read: impl FnOnce(&View) -> T) -> Option<T> {
        self.entries.get(target).map(|entry| read(&entry.view.borrow()))
    }

    pub fn view(&self, target: &BranchRef) -> Option<View> {
        self.with_view(target, View::clone)
    }

    /// Sends the branch's actor `message`, if it has one whose view `is_meant`.
    pub fn send_if(&self, target: &BranchRef, message: InstanceMsg, is_meant: impl FnOnce(&View) -> bool) {
        if let Some(entry) = self.entries.get(target).filter(|entry| is_meant(&entry.view.borrow())) {
            let _ = entry.actor.cast(message);
        }
    }

    /// Those of a database's branches that have an actor.
    pub fn branches_of(&self, db: &DatabaseName) -> Vec<BranchRef> {
        self.by_database.lock().get(db).into_iter().flatten().cloned().collect()
    }

    /// Every branch, in order, with its state.
    pub fn states(&self) -> Vec<(BranchRef, LifecycleState)> {
        self.all().into_iter().map(|(target, entry)| (target, entry.view.borrow().lifecycle())).collect()
    }

    /// Every branch, in order.
    pub fn all(&self) -> Vec<(BranchRef, Arc<InstanceEntry>)> {
        let mut all: Vec<_> = self.entries.iter().map(|entry| (entry.key().clone(), entry.clone())).collect();
        all.sort_by(|(a, _), (b, _)| a.cmp(b));
        all
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }
}
