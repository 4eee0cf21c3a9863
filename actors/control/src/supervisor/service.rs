//! Work that runs for as long as a supervisor does. Each has an actor, so the supervisor restarts it like any other child.

use std::collections::BTreeMap;
use std::sync::Arc;

use dormouse_writer::Tasks;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use ractor::{Actor, ActorCell, ActorProcessingErr, ActorRef, ActorStatus, SpawnErr};

/// Starts the work afresh.
pub(super) type Work = Arc<dyn Fn() -> BoxFuture<'static, ()> + Send + Sync>;

/// The services that should run, whether or not their actors do.
#[derive(Default)]
pub(super) struct Services(Mutex<Table>);

#[derive(Default)]
struct Table {
    last_id: u64,
    entries: BTreeMap<u64, Entry>,
}

struct Entry {
    name: &'static str,
    work: Work,
    actor: Option<ActorCell>,
}

/// Owns one service. Dropping it ends that for good.
pub(crate) struct Service {
    services: Arc<Services>,
    id: u64,
}

impl Services {
    /// It runs once [`spawn_missing`](Self::spawn_missing) is next called.
    pub fn add(self: &Arc<Self>, name: &'static str, work: Work) -> Service {
        let mut table = self.0.lock();
        table.last_id += 1;
        let id = table.last_id;
        table.entries.insert(id, Entry { name, work, actor: None });
        Service { services: self.clone(), id }
    }

    /// Spawns an actor under `supervisor` for each service that has none running.
    pub async fn spawn_missing(&self, supervisor: ActorCell) -> Result<(), SpawnErr> {
        for (id, work) in self.missing() {
            let (actor, _) = Actor::spawn_linked(None, ServiceActor, work, supervisor.clone()).await?;
            match self.0.lock().entries.get_mut(&id) {
                Some(entry) => entry.actor = Some(actor.get_cell()),
                None => actor.kill(),
            }
        }
        Ok(())
    }

    fn missing(&self) -> Vec<(u64, Work)> {
        let has_ended = |actor: &ActorCell| actor.get_status() >= ActorStatus::Stopping;
        let table = self.0.lock();
        let missing = table.entries.iter().filter(|(_, entry)| entry.actor.as_ref().is_none_or(has_ended));
        missing.map(|(id, entry)| (*id, entry.work.clone())).collect()
    }

    /// The name and the latest actor of each.
    pub fn actors(&self) -> Vec<(&'static str, ActorCell)> {
        self.0.lock().entries.values().filter_map(|entry| Some((entry.name, entry.actor.clone()?))).collect()
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        let entry = self.services.0.lock().entries.remove(&self.id);
        if let Some(actor) = entry.and_then(|entry| entry.actor) {
            actor.kill();
        }
    }
}

/// Owns the task of one service. A panic in that task stops it.
struct ServiceActor;

impl Actor for ServiceActor {
    type Msg = ();
    type State = Tasks<()>;
    type Arguments = Work;

    async fn pre_start(&self, me: ActorRef<()>, work: Work) -> Result<Tasks<()>, ActorProcessingErr> {
        let mut tasks = Tasks::new(me);
        tasks.spawn(work());
        Ok(tasks)
    }
}
