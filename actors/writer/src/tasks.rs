//! The I/O and timers of an actor.

use std::panic::AssertUnwindSafe;
use std::time::Duration;

use futures::FutureExt;
use ractor::{ActorRef, Message};
use tokio::task::{AbortHandle, JoinSet};

use crate::errors::panic_message;

/// Tasks that report to an actor. Keep this in the actor's state: dropping it aborts them, which
/// `post_stop` would not do after a crash.
pub struct Tasks<M: Message> {
    actor: ActorRef<M>,
    running: JoinSet<()>,
}

impl<M: Message> Tasks<M> {
    /// No tasks yet.
    pub fn new(actor: ActorRef<M>) -> Self {
        Self { actor, running: JoinSet::new() }
    }

    /// The actor that they report to.
    pub fn actor(&self) -> &ActorRef<M> {
        &self.actor
    }

    /// Runs `work`, and sends the actor its message, if it gives one. A panic in it stops the actor,
    /// which would otherwise wait for ever.
    pub fn spawn<R: Into<Option<M>>>(
        &mut self,
        work: impl Future<Output = R> + Send + 'static,
    ) -> AbortHandle {
        while self.running.try_join_next().is_some() {}
        let actor = self.actor.clone();
        self.running.spawn(async move {
            match AssertUnwindSafe(work).catch_unwind().await.map(Into::into) {
                // If the actor is gone, so is the need for the result.
                Ok(Some(message)) => {
                    let _ = actor.cast(message);
                }
                Ok(None) => {}
                Err(panic) => actor.stop(Some(panic_message(&*panic))),
            }
        })
    }

    /// Sends the actor `message` after `delay`. An abort may come too late, so tag the message.
    pub fn after(&mut self, delay: Duration, message: M) -> AbortHandle {
        let due = tokio::time::sleep(delay);
        self.spawn(async move {
            due.await;
            message
        })
    }

    /// Aborts every task so far. The future is ready once all that they own has been dropped.
    pub fn abort_all(&mut self) -> impl Future<Output = ()> + Send + use<M> {
        let mut running = std::mem::take(&mut self.running);
        running.abort_all();
        async move { running.shutdown().await }
    }
}
