//! What a user of the wrapper supplies: a timer, and any faults.

use std::time::Duration;

use futures::future::BoxFuture;
use object_store::Result;
use tokio::time::Instant;

use crate::{Counting, Request};

/// What to do with the condition of a write, such as "only if the object is absent".
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    /// Pass it on to the inner store.
    Keep,
    /// Overwrite whatever is there.
    Ignore,
}

/// The parts of a [`DelayedStore`](crate::DelayedStore) that differ between its users.
pub trait Hooks: Send + Sync + 'static {
    /// What counts as one request.
    const COUNTING: Counting;

    /// Waits out the `delay` of a request that was sent at `sent`, and has just been served. `delay` is never zero.
    fn wait(&self, sent: Instant, delay: Duration) -> impl Future<Output = ()> + Send;

    /// Gives the answer to `request`. Each call of `send` makes the request of the inner store, so a fault can
    /// call it late, twice or never. The default calls it once.
    ///
    /// With [`Counting::AsBilled`], only reads and writes come here: a page of a listing cannot be sent twice.
    fn serve<T: Send + 'static>(
        &self,
        _request: &Request,
        send: impl Fn(Condition) -> BoxFuture<'static, Result<T>> + Send + 'static,
    ) -> impl Future<Output = Result<T>> + Send {
        send(Condition::Keep)
    }

    /// A random number from 0 to 1, which places a request in a [long tail](crate::Latency::tail). The default
    /// leaves every request out of the tail.
    fn tail_rank(&self) -> f64 {
        1.0
    }
}
