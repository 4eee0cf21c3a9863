//! One host's way to the store. It adds delay, and can record the requests.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use dormouse_store::Env;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{
    CopyOptions, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore,
    PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};
use parking_lot::Mutex;

use super::timer;

/// How many keys S3 lists or deletes in one request.
pub const PAGE: usize = 1000;
/// The share of requests that a long tail slows.
const TAIL_SHARE: f64 = 0.1;
const MAX_TAIL: Duration = Duration::from_secs(2);

/// What is added to each request.
#[derive(Clone, Copy, Debug, Default)]
pub struct Weather {
    pub delay: Duration,
    /// The 99th percentile of the delay, if that is not fixed.
    pub tail: Option<Duration>,
    pub bytes_per_second: Option<u64>,
}

impl Weather {
    /// For the request that is slower than all but `rank` of them. The slowest tenth follow a Pareto law.
    fn added(&self, rank: f64, bytes: u64) -> Duration {
        let delay = match self.tail {
            Some(tail) if rank < TAIL_SHARE => {
                let stretch = (TAIL_SHARE / rank).powf(tail.div_duration_f64(self.delay).log10());
                self.delay.mul_f64(stretch.min(MAX_TAIL.div_duration_f64(self.delay)))
            }
            _ => self.delay,
        };
        delay + Duration::from_secs_f64(self.bytes_per_second.map_or(0.0, |rate| bytes as f64 / rate as f64))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verb {
    Get,
    Put,
    List,
    Delete,
}

#[derive(Clone, Debug)]
pub struct Request {
    pub verb: Verb,
    pub key: Path,
    pub bytes: u64,
    pub sent: Instant,
    /// When its answer was due, whether or not its caller still waited.
    pub answered: Instant,
}

#[derive(Clone, Debug)]
pub struct Link {
    store: Arc<dyn ObjectStore>,
    state: Arc<Mutex<State>>,
    env: Env,
}

#[derive(Debug, Default)]
struct State {
    weather: Weather,
    record: Option<Vec<Request>>,
}

impl Link {
    /// It adds nothing until it is told to.
    pub fn new(store: Arc<dyn ObjectStore>) -> Self {
        Self { store, state: Arc::default(), env: Env::system() }
    }

    pub fn set(&self, weather: Weather) {
        self.state.lock().weather = weather;
    }

    /// What `work` gives, and the requests that reached the store meanwhile, in the order they were sent.
    pub async fn record<T>(&self, work: impl Future<Output = T>) -> (T, Vec<Request>) {
        self.state.lock().record = Some(Vec::new());
        let result = work.await;
        let mut requests = self.state.lock().record.take().unwrap_or_default();
        requests.sort_by_key(|request| request.sent);
        (result, requests)
    }

    /// Holds back the answer to a request that the store has served.
    async fn delay(&self, verb: Verb, key: &Path, bytes: u64, sent: Instant) {
        let added = {
            let mut state = self.state.lock();
            let rank = state.weather.tail.map_or(1.0, |_| self.env.random() as f64 / u64::MAX as f64);
            let added = state.weather.added(rank, bytes);
            if let Some(record) = &mut state.record {
                record.push(Request {
                    verb,
                    key: key.clone(),
                    bytes,
                    sent,
                    answered: Instant::now() + added,
                });
            }
            added
        };
        timer::sleep(added).await;
    }

    /// A request for each page that is read.
    fn paged(
        &self,
        prefix: Option<&Path>,
        listing: BoxStream<'static, Result<ObjectMeta>>,
    ) -> BoxStream<'static, Result<ObjectMeta>> {
        let first = Some((self.clone(), prefix.cloned().unwrap_or_default(), listing));
        let pages = stream::unfold(first, |next| async {
            let ((link, prefix, mut listing), sent) = (next?, Instant::now());
            let page: Vec<_> = listing.by_ref().take(PAGE).collect().await;
            link.delay(Verb::List, &prefix, 0, sent).await;
            let next = (page.len() == PAGE).then_some((link, prefix, listing));
            Some((stream::iter(page), next))
        });
        pages.flatten().boxed()
    }
}

impl fmt::Display for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.store.fmt(f)
    }
}

#[async_trait]
impl ObjectStore for Link {
    async fn put_opts(&self, key: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        let (sent, bytes) = (Instant::now(), payload.content_length() as u64);
        let result = self.store.put_opts(key, payload, options).await;
        self.delay(Verb::Put, key, bytes, sent).await;
        result
    }

    async fn get_opts(&self, key: &Path, options: GetOptions) -> Result<GetResult> {
        let (sent, has_body) = (Instant::now(), !options.head);
        let result = self.store.get_opts(key, options).await;
        let body = result.as_ref().ok().filter(|_| has_body);
        self.delay(Verb::Get, key, body.map_or(0, |found| found.range.end - found.range.start), sent).await;
        result
    }

    fn delete_stream(&self, keys: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        let link = self.clone();
        let delete = move |batch: Vec<Path>| {
            let link = link.clone();
            async move {
                let (sent, first) = (Instant::now(), batch[0].clone());
                let deleted = link.store.delete_stream(stream::iter(batch).map(Ok).boxed());
                let deleted: Vec<_> = deleted.collect().await;
                link.delay(Verb::Delete, &first, 0, sent).await;
                Ok(stream::iter(deleted))
            }
        };
        keys.try_chunks(PAGE).map_err(|error| error.1).and_then(delete).try_flatten().boxed()
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.paged(prefix, self.store.list(prefix))
    }

    fn list_with_offset(
        &self,
        prefix: Option<&Path>,
        after: &Path,
    ) -> BoxStream<'static, Result<ObjectMeta>> {
        self.paged(prefix, self.store.list_with_offset(prefix, after))
    }

    async fn list_with_delimiter(&self, _: Option<&Path>) -> Result<ListResult> {
        Err(uncounted("list_with_delimiter"))
    }

    async fn put_multipart_opts(&self, _: &Path, _: PutMultipartOptions) -> Result<Box<dyn MultipartUpload>> {
        Err(uncounted("put_multipart"))
    }

    async fn copy_opts(&self, _: &Path, _: &Path, _: CopyOptions) -> Result<()> {
        Err(uncounted("copy"))
    }
}

/// Dormouse makes no such request. To pass one on would leave it out of the figures.
fn uncounted(operation: &str) -> object_store::Error {
    object_store::Error::NotImplemented { operation: operation.into(), implementer: "the bench".into() }
}

#[cfg(test)]
mod tests {
    use object_store::ObjectStoreExt;
    use object_store::memory::InMemory;

    use super::*;

    #[test]
    fn a_tail_keeps_the_median_and_has_its_99th_percentile() {
        let ms = Duration::from_millis;
        let weather = Weather { delay: ms(20), tail: Some(ms(100)), bytes_per_second: Some(100_000_000) };
        for (rank, bytes, expected) in [(0.5, 0, 20), (0.5, 1_000_000, 30), (0.01, 0, 100), (0.0, 0, 2000)] {
            assert!(weather.added(rank, bytes).abs_diff(ms(expected)) < ms(1) / 100, "{rank}");
        }
    }

    #[tokio::test]
    async fn requests_are_counted_as_s3_bills_them() {
        let link = Link::new(Arc::new(InMemory::new()));
        for number in 0..1500 {
            link.put(&format!("k/{number}").into(), "four".into()).await.unwrap();
        }
        let work = async {
            link.get_range(&"k/1".into(), 1..3).await.unwrap();
            let keys: Vec<_> =
                link.list(None).map_ok(|object| Ok(object.location)).try_collect().await.unwrap();
            link.delete_stream(stream::iter(keys).boxed()).count().await
        };
        let (deleted, requests) = link.record(work).await;
        let seen: Vec<_> = requests.iter().map(|request| (request.verb, request.bytes)).collect();
        let expected =
            [(Verb::Get, 2), (Verb::List, 0), (Verb::List, 0), (Verb::Delete, 0), (Verb::Delete, 0)];
        assert_eq!((deleted, &seen[..]), (1500, &expected[..]));
    }
}
