//! The store as one host of the bench sees it: each request is delayed, and can be recorded or refused.

use std::sync::Arc;
use std::time::Duration;

use dormouse_core::Env;
use dormouse_delayed_store::{Condition, Counting, DelayedStore, Hooks, Request, Verb};
use futures::future::BoxFuture;
use object_store::{Error, ObjectStore, Result};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::timer;

pub type BenchStore = DelayedStore<BenchHooks>;

/// A wrapper of `objects` that adds no delay until its latency is set.
pub fn wrap(objects: Arc<dyn ObjectStore>) -> BenchStore {
    DelayedStore::new(objects, BenchHooks { env: Env::system(), throttle: Mutex::default() })
}

pub struct BenchHooks {
    env: Env,
    throttle: Mutex<Option<Throttle>>,
}

/// A token bucket that holds a tenth of a second's requests.
struct Throttle {
    is_for_reads: bool,
    per_second: f64,
    tokens: f64,
    filled_at: Instant,
}

impl Throttle {
    fn new(per_second: f64, is_for_reads: bool) -> Self {
        Self { is_for_reads, per_second, tokens: 0.0, filled_at: Instant::now() }
    }

    fn allows(&mut self, request: &Request) -> bool {
        if request.verb == Verb::Get && !self.is_for_reads {
            return true;
        }
        let now = Instant::now();
        let earned = (now - self.filled_at).as_secs_f64() * self.per_second;
        self.tokens = (self.tokens + earned).min(1.0 + self.per_second / 10.0);
        self.filled_at = now;
        let has_token = self.tokens >= 1.0;
        if has_token {
            self.tokens -= 1.0;
        }
        has_token
    }
}

impl BenchHooks {
    /// Refuses the reads and writes beyond this many a second, as S3 does with `503 SlowDown`.
    pub fn throttle(&self, per_second: f64) {
        *self.throttle.lock() = Some(Throttle::new(per_second, true));
    }

    /// The same for writes alone.
    pub fn throttle_writes(&self, per_second: f64) {
        *self.throttle.lock() = Some(Throttle::new(per_second, false));
    }

    pub fn stop_throttling(&self) {
        *self.throttle.lock() = None;
    }
}

impl Hooks for BenchHooks {
    const COUNTING: Counting = Counting::AsBilled;

    /// The whole delay comes on top of the time that the real store took.
    async fn wait(&self, _sent: Instant, delay: Duration) {
        timer::sleep(delay).await;
    }

    async fn serve<T: Send + 'static>(
        &self,
        request: &Request,
        send: impl Fn(Condition) -> BoxFuture<'static, Result<T>> + Send + 'static,
    ) -> Result<T> {
        if self.throttle.lock().as_mut().is_some_and(|throttle| !throttle.allows(request)) {
            return Err(Error::Generic { store: "bench", source: "503 SlowDown".into() });
        }
        send(Condition::Keep).await
    }

    fn tail_rank(&self) -> f64 {
        self.env.random() as f64 / u64::MAX as f64
    }
}

#[cfg(test)]
mod tests {
    use futures::{StreamExt, TryStreamExt, stream};
    use object_store::ObjectStoreExt;
    use object_store::memory::InMemory;

    use super::*;

    #[tokio::test]
    async fn requests_are_counted_as_s3_bills_them() {
        let store = wrap(Arc::new(InMemory::new()));
        for number in 0..1500 {
            store.put(&format!("k/{number}").into(), "four".into()).await.unwrap();
        }
        let work = async {
            store.get_range(&"k/1".into(), 1..3).await.unwrap();
            let keys: Vec<_> =
                store.list(None).map_ok(|object| Ok(object.location)).try_collect().await.unwrap();
            store.delete_stream(stream::iter(keys).boxed()).count().await
        };
        let (deleted, requests) = store.record(work).await;
        let seen: Vec<_> =
            requests.iter().map(|recorded| (recorded.request.verb, recorded.request.bytes)).collect();
        let expected =
            [(Verb::Get, 2), (Verb::List, 0), (Verb::List, 0), (Verb::Delete, 0), (Verb::Delete, 0)];
        assert_eq!((deleted, &seen[..]), (1500, &expected[..]));
    }
}
