//! What the writers of one host have in common.

use std::time::Duration;

use async_trait::async_trait;
use dormouse_core::{BranchRef, Result};
use dormouse_store::{BranchExt, Store, StoreExt};

use super::registry::WriterRegistry;
use super::wake_hook::WakeHook;
use crate::engine::{Engines, Incoming};
use crate::profile::{Profile, Profiles};
use crate::timing::Timing;

/// What the writers of one host have in common.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct WriterOptions {
    /// The store.
    pub store: Store,
    /// The engines that they can run.
    pub engines: Engines,
    /// Their deadlines.
    pub timing: Timing,
    /// The address that their leases name, so that other hosts can reach them.
    pub endpoint: Option<String>,
    /// Where whatever listens at that endpoint finds them.
    pub(crate) registry: WriterRegistry,
    /// The sizes that they can have. Each takes the one that its branch's record names.
    pub profiles: Profiles,
    /// The size that each has whatever its record names, where the process itself was sized.
    pub fixed_profile: Option<Profile>,
    /// How long a handoff may keep clients waiting for the work under way.
    pub freeze_deadline: Duration,
    /// The writer takes over in a handoff, so its first commits will come in a burst.
    pub(crate) is_successor: bool,
    pub(crate) wake_hook: Option<WakeHook>,
}

impl WriterOptions {
    /// The default `freeze_deadline`.
    pub const FREEZE_DEADLINE: Duration = Duration::from_secs(2);

    /// Options with the default timing and no endpoint.
    pub fn new(store: Store, engines: Engines) -> Self {
        Self {
            store,
            engines,
            timing: Timing::default(),
            endpoint: None,
            registry: WriterRegistry::default(),
            profiles: Profiles::default(),
            fixed_profile: None,
            is_successor: false,
            wake_hook: None,
            freeze_deadline: Self::FREEZE_DEADLINE,
        }
    }
}

/// What launchers do with [`WriterOptions`]. The `dormouse` crate does not export it.
#[async_trait]
pub trait WriterOptionsExt {
    /// Where whatever listens at their endpoint finds these writers.
    fn registry(&self) -> &WriterRegistry;

    /// Sets what each writer runs before it serves.
    fn set_wake_hook(&mut self, hook: Option<WakeHook>);

    /// The options of a writer that takes over in a handoff.
    fn for_successor(&self) -> Self;

    /// A candidate's warm: makes sure that the branch's engine can run here, and fetches what a wake would.
    async fn warm_candidate(&self, target: &BranchRef) -> Result<()>;
}

#[async_trait]
impl WriterOptionsExt for WriterOptions {
    fn registry(&self) -> &WriterRegistry {
        &self.registry
    }

    fn set_wake_hook(&mut self, hook: Option<WakeHook>) {
        self.wake_hook = hook;
    }

    fn for_successor(&self) -> Self {
        Self { is_successor: true, ..self.clone() }
    }

    async fn warm_candidate(&self, target: &BranchRef) -> Result<()> {
        let branch = self.store.find(target).await?;
        let engine = self.engines.get(&branch.record().engine)?;
        engine.check().await?;
        self.store.catalog().prefetch(&branch).await?;
        engine.prepare(Incoming { store: self.store.clone(), branch }).await;
        Ok(())
    }
}
