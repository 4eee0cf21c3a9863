//! What an engine is given to run on one branch.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use dormouse_core::budget::Account;
use dormouse_core::{BranchRef, Env, Epoch, Id, Result};
use dormouse_store::{Settings, Store, StoreExt, TimelineId};

use crate::activity::{Activity, ActivityExt};
use crate::commit::Blocks;
use crate::lease::LeaseStatus;
use crate::profile::Profile;
use crate::watch;
use crate::writer_state::SessionPin;

/// What an engine is given to run on one branch.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct EngineContext {
    /// The branch's names.
    pub target: BranchRef,
    /// Tells it from an earlier or later branch of the same name. A reset does not change it.
    pub id: Id,
    /// What a user has set for it.
    pub settings: BranchSettings,
    /// The size that it is to have.
    pub profile: Profile,
    /// Its present history. A reset, or a delete and a new create, gives the name another.
    pub timeline: TimelineId,
    /// Higher than that of every earlier writer of this timeline.
    pub epoch: Epoch,
    /// The branch's blocks, behind the fence.
    pub blocks: Blocks,
    /// Where to mark requests and transactions, so that the branch stays awake for them.
    pub activity: Activity,
    /// Where to say that a long start or stop is getting on.
    pub progress: Progress,
    pub(crate) store: Store,
}

/// A branch's settings. A change shows here at the writer's next heartbeat.
#[derive(Clone, Debug)]
pub struct BranchSettings(pub(crate) watch::Receiver<LeaseStatus>);

impl BranchSettings {
    /// As they are now. They are the defaults once the lease has ended.
    pub fn get(&mut self) -> Arc<Settings> {
        settings_of(&self.0.borrow_and_update())
    }

    /// The same, but it does not count as having seen them.
    pub fn peek(&self) -> Arc<Settings> {
        settings_of(&self.0.borrow())
    }

    /// Waits until they may differ from what [`get`](Self::get) last gave.
    pub async fn changed(&mut self) {
        if self.0.changed().await.is_err() {
            std::future::pending().await
        }
    }
}

fn settings_of(lease: &LeaseStatus) -> Arc<Settings> {
    match lease {
        LeaseStatus::Held { settings, .. } => settings.clone(),
        _ => Arc::default(),
    }
}

/// Renews the deadline of a start or a stop.
#[derive(Clone, Default)]
pub struct Progress(Option<Arc<dyn Fn() + Send + Sync>>);

impl Progress {
    /// Calls `on_progress` at each report.
    pub fn new(on_progress: impl Fn() + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(on_progress)))
    }

    /// Says that something got done.
    pub fn report(&self) {
        if let Some(on_progress) = &self.0 {
            on_progress();
        }
    }
}

impl fmt::Debug for Progress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Progress")
    }
}

/// What only Dormouse's own engines do with an [`EngineContext`]. The `dormouse` crate does not export it.
#[async_trait]
pub trait EngineContextExt {
    /// The host's clocks.
    fn env(&self) -> &Env;

    /// The branch's part of the memory budget.
    fn memory(&self) -> &Account;

    /// Shows in status what pins the branch's connections.
    fn show_pins(&self, pins: Vec<(SessionPin, usize)>);

    /// Shows in status something that an operator should know.
    fn show_notice(&self, notice: String);

    /// Names the blocks that the next wake should fetch first, in place of those that were read. The first matter most.
    fn choose_hot_set(&self, keys: Vec<u64>);

    /// The keys of the hot set that came with this wake.
    fn hot_keys(&self) -> Vec<u64>;

    /// Stores a change to settings that follow from the branch's data. Once the writer is replaced, this fails.
    async fn publish_settings(&self, change: impl for<'s> Fn(&'s mut Settings) + Send + Sync) -> Result<()>;
}

#[async_trait]
impl EngineContextExt for EngineContext {
    fn env(&self) -> &Env {
        self.store.env()
    }

    fn memory(&self) -> &Account {
        &self.blocks.0.memory
    }

    fn show_pins(&self, pins: Vec<(SessionPin, usize)>) {
        if self.activity.reports().borrow().state.pins != pins {
            self.activity.change_state(|state| state.pins = pins);
        }
    }

    fn show_notice(&self, notice: String) {
        self.activity.change_state(|state| state.notice = Some(notice));
    }

    fn hot_keys(&self) -> Vec<u64> {
        self.blocks.0.state.lock().timeline.hot_keys()
    }

    fn choose_hot_set(&self, keys: Vec<u64>) {
        self.blocks.0.state.lock().timeline.choose_hot_set(keys);
    }

    async fn publish_settings(&self, change: impl for<'s> Fn(&'s mut Settings) + Send + Sync) -> Result<()> {
        Ok(self.store.catalog().publish_settings(&self.target, self.timeline, self.epoch, change).await?)
    }
}
