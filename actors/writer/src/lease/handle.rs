//! The typed way to call a [`LeaseActor`].

use dormouse_core::{BranchRef, Result};
use dormouse_store::Branch;
use futures::FutureExt;
use futures::future::BoxFuture;
use ractor::{Actor, ActorRef, RpcReplyPort};
use tokio::sync::oneshot;

use super::actor::{BranchLog, Internal, LeaseActor, LeaseArgs, LeaseMsg, LeaseOptions, Publisher};
use super::status::LeaseStatus;
use crate::errors::lease_actor_ended;
use crate::watch;

/// Owns a [`LeaseActor`]. Dropping it ends the heartbeats, and leaves the lease to run out.
pub struct LeaseHandle {
    actor: ActorRef<LeaseMsg>,
    target: BranchRef,
    status: watch::Receiver<LeaseStatus>,
}

impl LeaseHandle {
    /// Spawns an actor that holds no lease yet.
    pub async fn spawn(options: LeaseOptions) -> Self {
        let (sender, status) = watch::channel(LeaseStatus::Wanted);
        let target = options.target.clone();
        let args = LeaseArgs { options, status: sender };
        let (actor, _) = Actor::spawn(None, LeaseActor, args).await.expect("its pre_start cannot fail");
        Self { actor, target, status }
    }

    /// The actor, to send messages to directly.
    pub fn actor(&self) -> &ActorRef<LeaseMsg> {
        &self.actor
    }

    /// Where the lease stands.
    pub fn status(&self) -> watch::Receiver<LeaseStatus> {
        self.status.clone()
    }

    /// See [`LeaseMsg::Acquire`].
    pub async fn acquire(&self, branch: Branch) -> dormouse_store::Result<BranchLog> {
        self.call(|reply| LeaseMsg::Acquire(Box::new(branch), tracing::info_span!("lease"), reply)).await?
    }

    /// See [`Internal::Attach`].
    pub(crate) fn attach(&self, publisher: Publisher) {
        // An actor that is gone says so in its status.
        let _ = self.actor.cast(Internal::Attach(publisher).into());
    }

    /// See [`Internal::Publish`]. The write is asked for at once, whether or not the future is awaited.
    pub(crate) fn publish(&self) -> BoxFuture<'static, Result<()>> {
        self.call(|reply| Internal::Publish(reply).into()).map(Result::flatten).boxed()
    }

    /// See [`LeaseMsg::Renew`].
    pub fn renew(&self) -> BoxFuture<'static, Result<()>> {
        self.call(LeaseMsg::Renew).map(Result::flatten).boxed()
    }

    /// See [`LeaseMsg::Release`].
    pub async fn release(&self, closed: bool) -> Result<()> {
        self.call(|reply| LeaseMsg::Release { closed, reply }).await?
    }

    fn call<T, F>(&self, message: F) -> impl Future<Output = Result<T>> + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce(RpcReplyPort<T>) -> LeaseMsg,
    {
        let (reply, answer) = oneshot::channel();
        let target = self.target.clone();
        let _ = self.actor.cast(message(reply.into()));
        async move { answer.await.map_err(|_| lease_actor_ended(&target)) }
    }
}

impl Drop for LeaseHandle {
    fn drop(&mut self) {
        self.actor.kill();
    }
}
