//! The launcher's handle on one Pod.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use dormouse_core::{Error, ErrorCode};
use dormouse_workers::WorkerHandle;
use tokio::time::timeout;

use crate::inventory::Inventory;
use crate::requests::PodId;

/// How long the watch has to show what is known to have happened.
pub const WATCH_LAG: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub struct PodHandle {
    pub inventory: Arc<Inventory>,
    pub id: PodId,
    /// Whether it is labelled as a branch's writer. A spare and a candidate are not.
    pub has_writer_labels: bool,
}

/// It does not wait for a deleted Pod to go, which takes up to the Pod's grace period.
#[async_trait]
impl WorkerHandle for PodHandle {
    fn is_alive(&self) -> bool {
        self.inventory.get(&self.id.name).is_some_and(|entry| self.inventory.is_usable(&entry))
    }

    fn kill(&self) {
        self.inventory.delete(&self.id);
    }

    /// Deleted at once, or else the branch's next wake would come to the same name and take this Pod for its own.
    fn dismiss(&self) {
        self.kill();
    }

    async fn crash_error(&self) -> Error {
        let mut pods = self.inventory.pods.subscribe();
        let cause = || self.inventory.cause_of_end(&self.id);
        let _ = timeout(WATCH_LAG, pods.wait_for(|_| cause().is_some())).await;
        let cause = cause().unwrap_or_else(|| format!("the Pod {}", self.id.name));
        Error::new(ErrorCode::Crashed, format!("a worker ended before it was ready ({cause})"))
    }
}
