//! What a supervisor needs.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use dormouse_store::Store;
use dormouse_writer::Profiles;

use crate::launcher::Launcher;

/// What a supervisor needs.
#[derive(Clone)]
#[non_exhaustive]
pub struct SupervisorOptions {
    /// The store.
    pub store: Store,
    /// Where writers run.
    pub launcher: Arc<dyn Launcher>,
    /// How long a branch with no work and no holds stays awake.
    pub idle_timeout: Duration,
    /// How long a warm may take, from its admission or its last progress.
    pub warm_deadline: Duration,
    /// How many branches may warm at once.
    pub max_concurrent_warms: usize,
    /// How many more may wait. Past that, a start is refused at once.
    pub warm_queue_limit: usize,
    /// How many branches its launcher may run at once. At that many, a start stops the longest idle, or waits for one.
    pub max_instances: Option<usize>,
    /// How many of a database's most recently used branches outlive their idle timeout, unless it has its own setting.
    pub warm_pool_size: usize,
    /// The sizes that its launcher's writers can have.
    pub profiles: Profiles,
    /// How long the autoscaler leaves a branch be after a handoff.
    pub scale_cooldown: Duration,
    /// How long a smaller profile must have been enough before the autoscaler chooses it.
    pub scale_down_delay: Duration,
}

impl SupervisorOptions {
    /// The default `idle_timeout`.
    pub const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
    /// The default `warm_deadline`.
    pub const WARM_DEADLINE: Duration = Duration::from_secs(10);
    /// The default `warm_queue_limit`.
    pub const WARM_QUEUE_LIMIT: usize = 16_384;
    /// The default `scale_cooldown`.
    pub const SCALE_COOLDOWN: Duration = Duration::from_secs(30);
    /// The default `scale_down_delay`.
    pub const SCALE_DOWN_DELAY: Duration = Duration::from_secs(300);

    /// The default options.
    pub fn new(store: Store, launcher: Arc<dyn Launcher>) -> Self {
        Self {
            store,
            launcher,
            idle_timeout: Self::IDLE_TIMEOUT,
            warm_deadline: Self::WARM_DEADLINE,
            max_concurrent_warms: Self::default_concurrent_warms(),
            warm_queue_limit: Self::WARM_QUEUE_LIMIT,
            max_instances: None,
            warm_pool_size: 0,
            profiles: Profiles::default(),
            scale_cooldown: Self::SCALE_COOLDOWN,
            scale_down_delay: Self::SCALE_DOWN_DELAY,
        }
    }

    /// The default `max_concurrent_warms`: 64 for each CPU, since a warm in process mostly waits for the store.
    pub fn default_concurrent_warms() -> usize {
        64 * std::thread::available_parallelism().map_or(1, usize::from)
    }
}

impl fmt::Debug for SupervisorOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SupervisorOptions").field("idle_timeout", &self.idle_timeout).finish_non_exhaustive()
    }
}
