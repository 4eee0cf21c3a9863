//! The controller's tree of actors, as a host's own supervisor sees it.

use ractor::{ActorCell, ActorRef, Message};

use super::Controller;
use crate::{Error, LifecycleEvent, Result};

impl Controller {
    /// Waits until the root of its tree has been stopped or killed, or has crashed, and gives the cause.
    ///
    /// From then on every start fails with that cause, and [`is_ready`](Self::is_ready) is false. Writers in this process
    /// drain and release their leases, and workers run on. A [`shutdown`](Self::shutdown) does not end the root.
    pub async fn ended(&self) -> Error {
        self.supervisor().ended().await
    }

    /// Spawns its tree again after the root has ended, under `parent` if one is given. If the root runs, this does nothing.
    ///
    /// Its clones, handles, routers and subscribers all go on working, and workers are adopted again. It first waits for
    /// the old tree's writers in this process to drain, which takes up to `drain_deadline`.
    pub async fn restart(&self, parent: Option<ActorCell>) -> Result<()> {
        self.supervisor().restart(parent).await
    }

    /// Sends `actor` each change of state from now on, until that actor ends. Unlike a receiver of
    /// [`events`](Self::events), it misses none.
    pub fn subscribe<M: Message + From<LifecycleEvent>>(&self, actor: ActorRef<M>) {
        self.supervisor().subscribe(actor);
    }
}
