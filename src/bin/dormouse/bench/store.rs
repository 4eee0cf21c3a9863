//! The store as one host of the bench sees it: each request is delayed, and can be recorded.

use std::sync::Arc;
use std::time::Duration;

use dormouse_core::Env;
use dormouse_delayed_store::{Counting, DelayedStore, Hooks};
use object_store::ObjectStore;
use tokio::time::Instant;

use super::timer;

pub type BenchStore = DelayedStore<PreciseDelay>;

/// A wrapper of `objects` that adds no delay until its latency is set.
pub fn wrap(objects: Arc<dyn ObjectStore>) -> BenchStore {
    DelayedStore::new(objects, PreciseDelay { env: Env::system() })
}

pub struct PreciseDelay {
    env: Env,
}

impl Hooks for PreciseDelay {
    const COUNTING: Counting = Counting::AsBilled;

    /// The whole delay comes on top of the time that the real store took.
    async fn wait(&self, _sent: Instant, delay: Duration) {
        timer::sleep(delay).await;
    }

    fn tail_rank(&self) -> f64 {
        self.env.random() as f64 / u64::MAX as f64
    }
}

#[cfg(test)]
mod tests {
    use dormouse_delayed_store::Verb;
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
