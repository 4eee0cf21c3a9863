//! Starting and stopping branches, for code that should not care where its controller runs.

use async_trait::async_trait;

use crate::{Controller, Epoch, InstanceHandle, InstanceStatus, Result, WakeTiming};

/// Starting and stopping branches, and asking what they do. See [`Controller`] for each operation.
///
/// A host can implement it too, as a mock:
///
/// ```
/// use dormouse::engine::async_trait;
/// use dormouse::{Awake, Epoch, InstanceControl, InstanceStatus, LifecycleState, Result};
///
/// struct AlwaysCold;
///
/// #[async_trait]
/// impl InstanceControl for AlwaysCold {
///     async fn start(&self, _: &str, _: &str) -> Result<Awake> {
///         Ok(Awake::new(Epoch::new(1)))
///     }
///
///     async fn stop(&self, db: &str, branch: &str) -> Result<InstanceStatus> {
///         self.status(db, branch).await
///     }
///
///     async fn status(&self, _: &str, _: &str) -> Result<InstanceStatus> {
///         Ok(InstanceStatus::new(LifecycleState::Cold))
///     }
/// }
/// ```
#[async_trait]
pub trait InstanceControl: Send + Sync {
    /// Wakes a branch if it is Cold.
    async fn start(&self, db: &str, branch: &str) -> Result<Awake>;

    /// Stops a branch, unless a start cancels that.
    async fn stop(&self, db: &str, branch: &str) -> Result<InstanceStatus>;

    /// Stops a branch without waiting for its handles. The default is [`stop`](Self::stop).
    async fn force_stop(&self, db: &str, branch: &str) -> Result<InstanceStatus> {
        self.stop(db, branch).await
    }

    /// What a branch is doing.
    async fn status(&self, db: &str, branch: &str) -> Result<InstanceStatus>;
}

/// What [`InstanceControl::start`] gives.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Awake {
    /// The epoch of the branch's writer.
    pub epoch: Epoch,
    /// False for the one start that caused the wake.
    pub coalesced: bool,
    /// Where the time of the start went.
    pub timing: WakeTiming,
    /// From a [`Controller`], the handle that holds the branch awake.
    pub handle: Option<InstanceHandle>,
}

impl Awake {
    /// That of a start which caused a wake, took no time, and holds nothing.
    pub fn new(epoch: Epoch) -> Self {
        Self { epoch, coalesced: false, timing: WakeTiming::default(), handle: None }
    }
}

#[async_trait]
impl InstanceControl for Controller {
    async fn start(&self, db: &str, branch: &str) -> Result<Awake> {
        let handle = Self::start(self, db, branch).await?;
        Ok(Awake {
            epoch: handle.epoch(),
            coalesced: handle.coalesced(),
            timing: handle.timing(),
            handle: Some(handle),
        })
    }

    async fn stop(&self, db: &str, branch: &str) -> Result<InstanceStatus> {
        Self::stop(self, db, branch).await
    }

    async fn force_stop(&self, db: &str, branch: &str) -> Result<InstanceStatus> {
        Self::force_stop(self, db, branch).await
    }

    async fn status(&self, db: &str, branch: &str) -> Result<InstanceStatus> {
        Self::status(self, db, branch).await
    }
}

#[cfg(feature = "client")]
#[async_trait]
impl InstanceControl for crate::Client {
    async fn start(&self, db: &str, branch: &str) -> Result<Awake> {
        let started = Self::start(self, db, branch).await?;
        Ok(Awake { epoch: started.epoch, coalesced: started.coalesced, timing: started.timing, handle: None })
    }

    async fn stop(&self, db: &str, branch: &str) -> Result<InstanceStatus> {
        Self::stop(self, db, branch).await
    }

    async fn force_stop(&self, db: &str, branch: &str) -> Result<InstanceStatus> {
        Self::force_stop(self, db, branch).await
    }

    async fn status(&self, db: &str, branch: &str) -> Result<InstanceStatus> {
        Self::status(self, db, branch).await
    }
}
