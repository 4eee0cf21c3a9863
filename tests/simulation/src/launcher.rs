//! A host's launcher, watched: one warm for each branch, and a bounded number at once.

use std::collections::BTreeSet;
use std::sync::Arc;

use async_trait::async_trait;
use dormouse::{BranchRef, Result};
use dormouse_control::{Candidate, InProcessLauncher, LaunchError, Launcher, Worker, WriterHandle};
use dormouse_store::{BranchExt, Store, StoreExt};
use dormouse_writer::{Profile, Progress, WriterOptions, WriterOptionsExt};
use parking_lot::Mutex;

use crate::coverage::Hit;
use crate::handoffs::Step;
use crate::world::Sim;

pub(crate) struct CountingLauncher {
    sim: Sim,
    store: Store,
    inner: Box<dyn Launcher>,
    warming: Mutex<BTreeSet<BranchRef>>,
}

/// Counts a branch as warming until it is dropped.
struct Warm<'a> {
    launcher: &'a CountingLauncher,
    target: &'a BranchRef,
}

impl Drop for Warm<'_> {
    fn drop(&mut self) {
        self.launcher.warming.lock().remove(self.target);
    }
}

impl CountingLauncher {
    pub fn new(sim: Sim, options: WriterOptions) -> Self {
        sim.world().hosts[sim.host].writers = options.registry().clone();
        Self {
            store: options.store.clone(),
            inner: match sim.plan.workers {
                true => Box::new(crate::worker::launcher(sim.clone(), options)),
                false => Box::new(InProcessLauncher::new(options)),
            },
            sim,
            warming: Mutex::default(),
        }
    }

    fn count(&self, target: &BranchRef) -> Result<(), String> {
        let mut warming = self.warming.lock();
        if !warming.insert(target.clone()) {
            return Err(format!("{target} warms twice at once on one host"));
        }
        if warming.len() > self.sim.plan.max_concurrent_warms {
            return Err(format!("{} branches warm at once, which is over the limit", warming.len()));
        }
        Ok(())
    }

    async fn watch(
        &self,
        target: &BranchRef,
        launch: impl Future<Output = Result<Arc<dyn WriterHandle>, LaunchError>>,
    ) -> Result<Arc<dyn WriterHandle>, LaunchError> {
        self.sim.world().judge(self.count(target));
        let _warm = Warm { launcher: self, target };
        if let Some(branch) = self.store.records().take_cached(target) {
            self.sim.world().woke_from_cached_record(target, branch.record().epoch.get());
            self.store.records().cache(branch);
        }
        let deleted = self.sim.world().oracle.deleted_timeline(target);
        let writer = launch.await?;
        if deleted == Some(writer.info().timeline.to_string()) {
            self.sim.world().judge(Err(format!("{target} woke, though its delete had begun before")));
        }
        Ok(writer)
    }
}

#[async_trait]
impl Launcher for CountingLauncher {
    async fn launch(
        &self,
        target: &BranchRef,
        progress: Progress,
    ) -> Result<Arc<dyn WriterHandle>, LaunchError> {
        self.watch(target, self.inner.launch(target, progress)).await
    }

    async fn prepare(&self, target: &BranchRef, profile: &Profile) -> Result<Candidate> {
        if !self.sim.plan.workers {
            self.sim.world().handoff_began(target, self.sim.host, self.sim.host);
        }
        self.inner.prepare(target, profile).await
    }

    async fn promote(
        &self,
        target: &BranchRef,
        candidate: Candidate,
        progress: Progress,
    ) -> Result<Arc<dyn WriterHandle>, LaunchError> {
        self.sim.world().handoffs.entry(target.clone()).and_modify(|parties| parties.is_promoted = true);
        let promoted = self.watch(target, self.inner.promote(target, candidate, progress)).await;
        let mut world = self.sim.world();
        world.hit_if(matches!(promoted, Err(LaunchError::Held(_))), Hit::PromotionLost);
        if promoted.is_ok() {
            world.handoff_reached(target, Step::Cooldown);
        }
        world.handoffs.remove(target);
        promoted
    }

    fn replace_spares(&self) {
        self.inner.replace_spares();
    }

    async fn list(&self) -> Result<Vec<Arc<dyn WriterHandle>>> {
        let adopted = self.inner.list().await?;
        self.sim.world().hit_if(self.sim.plan.workers && !adopted.is_empty(), Hit::AdoptedAtStart);
        Ok(adopted)
    }

    async fn reclaim(&self, target: &BranchRef) {
        self.inner.reclaim(target).await;
    }

    async fn workers(&self) -> Result<Vec<Worker>> {
        self.inner.workers().await
    }

    async fn remove(&self, worker: &Worker) {
        self.sim.world().worker_removed(&worker.holder);
        self.inner.remove(worker).await;
    }
}
