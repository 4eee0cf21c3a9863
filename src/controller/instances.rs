//! Waking and stopping branches.

use dormouse_control::{StopMode, SupervisorExt};
use tokio::sync::broadcast;

use super::Controller;
use crate::{
    BranchRef, InstanceHandle, InstanceInfo, InstanceStatus, LifecycleEvent, LifecycleState, Result,
};

impl Controller {
    /// Wakes a branch if it is Cold, and holds it awake until the handle is dropped.
    ///
    /// Starts that overlap share one wake. For a branch that is awake here, this makes no store request.
    /// Dropping the future gives up its place in the queue.
    pub async fn start(&self, db: &str, branch: &str) -> Result<InstanceHandle> {
        let instance = self.supervisor().start(&BranchRef::new(db, branch)?).await?;
        Ok(InstanceHandle::new(instance, self.supervisor()))
    }

    /// Stops a branch, on whichever host it runs, and returns its status: Cold, or Active if a start cancelled the stop.
    ///
    /// Handles and open transactions get until `drain_deadline` to end. Commits in flight are always
    /// settled. Dropping the future does not cancel the stop.
    pub async fn stop(&self, db: &str, branch: &str) -> Result<InstanceStatus> {
        self.stop_as(&BranchRef::new(db, branch)?, StopMode::Gentle).await
    }

    /// As [`stop`](Self::stop), but it does not wait for handles, and no start cancels it.
    pub async fn force_stop(&self, db: &str, branch: &str) -> Result<InstanceStatus> {
        self.stop_as(&BranchRef::new(db, branch)?, StopMode::Force).await
    }

    async fn stop_as(&self, target: &BranchRef, mode: StopMode) -> Result<InstanceStatus> {
        let ended_in = self.supervisor().stop_anywhere(target, mode).await?;
        let status = self.supervisor().status(target).await?;
        // A client that waited for the stop to end may have woken it again already.
        let is_awake_again = ended_in == LifecycleState::Cold && status.state != LifecycleState::Cold;
        Ok(if is_awake_again { dormouse_control::as_stopped(status) } else { status })
    }

    /// What a branch is doing. Asking never wakes it.
    pub async fn status(&self, db: &str, branch: &str) -> Result<InstanceStatus> {
        self.supervisor().status(&BranchRef::new(db, branch)?).await
    }

    /// The branches that this controller watches or is waking, by name, and why each is awake.
    pub fn instances(&self) -> Vec<InstanceInfo> {
        self.supervisor().list()
    }

    /// The same with the load of each, the busiest first. It may watch them for half a second.
    pub async fn busiest(&self) -> Vec<InstanceInfo> {
        self.supervisor().list_by_load().await
    }

    /// Each change of state under this controller from now on. A receiver that falls 4,096 behind misses the oldest.
    ///
    /// ```
    /// # #[cfg(feature = "sqlite")]
    /// # tokio_test::block_on(async {
    /// # let controller = dormouse::Controller::builder("memory://").build().await?;
    /// # controller.create_database("shop").await?;
    /// let mut events = controller.events();
    /// controller.start("shop", "main").await?;
    /// assert_eq!(events.recv().await.unwrap().state, dormouse::LifecycleState::Warming);
    /// # Ok::<(), dormouse::Error>(())
    /// # }).unwrap();
    /// ```
    pub fn events(&self) -> broadcast::Receiver<LifecycleEvent> {
        self.supervisor().events()
    }
}
