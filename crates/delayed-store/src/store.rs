//! The wrapper.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use futures::future::BoxFuture;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore,
    ObjectStoreExt, PutMode, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::{Condition, Counting, Hooks, Latency, PAGE_KEYS, Recorded, Request, Verb};

type Listing = BoxStream<'static, Result<ObjectMeta>>;
type Keys = BoxStream<'static, Result<Path>>;

/// Wraps a store, to delay and record its requests. Clones share their hooks, latency and record.
pub struct DelayedStore<H>(Arc<Shared<H>>);

struct Shared<H> {
    inner: Arc<dyn ObjectStore>,
    hooks: H,
    latency: Mutex<Latency>,
    /// None while nothing is being recorded.
    recorded: Mutex<Option<Vec<Recorded>>>,
}

/// A request that has been sent, and not yet answered.
struct InFlight {
    request: Request,
    sent: Instant,
    /// As it was when the request was sent.
    latency: Latency,
}

impl<H: Hooks> DelayedStore<H> {
    /// A wrapper that adds no delay and records nothing, until it is told to.
    pub fn new(inner: Arc<dyn ObjectStore>, hooks: H) -> Self {
        Self(Arc::new(Shared { inner, hooks, latency: Mutex::default(), recorded: Mutex::default() }))
    }

    /// The hooks that it was made with.
    pub fn hooks(&self) -> &H {
        &self.0.hooks
    }

    /// Sets the delay of the requests that are sent from now on.
    pub fn set_latency(&self, latency: Latency) {
        *self.0.latency.lock() = latency;
    }

    /// Starts a new record of requests, and gives what the previous one had.
    pub fn start_recording(&self) -> Vec<Recorded> {
        self.0.recorded.lock().replace(Vec::new()).unwrap_or_default()
    }

    /// Gives the output of `work`, and the requests that were recorded meanwhile, in the order they were sent.
    /// Nothing is recorded afterwards.
    pub async fn record<T>(&self, work: impl Future<Output = T>) -> (T, Vec<Recorded>) {
        self.start_recording();
        let output = work.await;
        let mut recorded = self.0.recorded.lock().take().unwrap_or_default();
        recorded.sort_by_key(|entry| entry.sent);
        (output, recorded)
    }

    fn is_recorded_when_sent(request: &Request) -> bool {
        H::COUNTING == Counting::PerCall && request.verb != Verb::Get
    }

    fn begin(&self, request: Request) -> InFlight {
        let sent = Instant::now();
        if Self::is_recorded_when_sent(&request)
            && let Some(recorded) = &mut *self.0.recorded.lock()
        {
            recorded.push(Recorded { request: request.clone(), sent, answered: None });
        }
        InFlight { request, sent, latency: *self.0.latency.lock() }
    }

    /// Holds back the answer to a request that has been served.
    async fn finish(&self, in_flight: InFlight) {
        let InFlight { request, sent, latency } = in_flight;
        let rank = if latency.tail.is_some() { self.0.hooks.tail_rank() } else { 1.0 };
        let delay = latency.delay(rank, request.bytes);
        // Before the wait, so that a request whose caller gives up during the wait is still counted.
        if !Self::is_recorded_when_sent(&request)
            && let Some(recorded) = &mut *self.0.recorded.lock()
        {
            recorded.push(Recorded { request, sent, answered: Some(Instant::now() + delay) });
        }
        if !delay.is_zero() {
            self.0.hooks.wait(sent, delay).await;
        }
    }

    /// Makes a request through the hooks. `bytes_read` gives the size of an answer's body.
    async fn run<T: Send + 'static>(
        &self,
        request: Request,
        send: impl Fn(Condition) -> BoxFuture<'static, Result<T>> + Send + 'static,
        bytes_read: fn(&T) -> u64,
    ) -> Result<T> {
        let mut in_flight = self.begin(request);
        let result = self.0.hooks.serve(&in_flight.request, send).await;
        in_flight.request.bytes += result.as_ref().map_or(0, bytes_read);
        self.finish(in_flight).await;
        result
    }

    fn listing(&self, prefix: Option<&Path>, offset: Option<&Path>) -> Listing {
        let key = prefix.cloned().unwrap_or_default();
        match H::COUNTING {
            Counting::PerCall => self.list_whole(key, offset.cloned()),
            Counting::AsBilled => self.list_in_pages(key, list_after(&self.0.inner, prefix, offset)),
        }
    }

    /// One request for the whole listing.
    fn list_whole(&self, prefix: Path, offset: Option<Path>) -> Listing {
        let this = self.clone();
        let inner = self.0.inner.clone();
        let request = Request::new(Verb::List, &prefix);
        let send =
            move |_| list_after(&inner, Some(&prefix), offset.as_ref()).try_collect::<Vec<_>>().boxed();
        let listed = async move { this.run(request, send, |_| 0).await };
        stream::once(listed).map_ok(|objects| stream::iter(objects).map(Ok)).try_flatten().boxed()
    }

    /// A request for each page that is read.
    fn list_in_pages(&self, prefix: Path, listing: Listing) -> Listing {
        let first = Some((self.clone(), prefix, listing));
        let pages = stream::unfold(first, |next| async {
            let (this, prefix, mut listing) = next?;
            let in_flight = this.begin(Request::new(Verb::List, &prefix));
            let page: Vec<_> = listing.by_ref().take(PAGE_KEYS).collect().await;
            this.finish(in_flight).await;
            let next = (page.len() == PAGE_KEYS).then_some((this, prefix, listing));
            Some((stream::iter(page), next))
        });
        pages.flatten().boxed()
    }

    /// A request for each key.
    fn delete_each(&self, keys: Keys) -> Keys {
        let this = self.clone();
        let delete = move |key: Path| {
            let this = this.clone();
            let inner = this.0.inner.clone();
            let request = Request::new(Verb::Delete, &key);
            let send = move |_| {
                let inner = inner.clone();
                let key = key.clone();
                async move { inner.delete(&key).await.map(|()| key) }.boxed()
            };
            async move { this.run(request, send, |_| 0).await }
        };
        // At once, since a real store takes this many keys in one round trip.
        keys.map_ok(delete).try_buffered(PAGE_KEYS).boxed()
    }

    /// A request for each batch of keys.
    fn delete_in_batches(&self, keys: Keys) -> Keys {
        let this = self.clone();
        let delete = move |batch: Vec<Path>| {
            let this = this.clone();
            async move {
                let in_flight = this.begin(Request::new(Verb::Delete, &batch[0]));
                let deleted = this.0.inner.delete_stream(stream::iter(batch).map(Ok).boxed());
                let deleted: Vec<_> = deleted.collect().await;
                this.finish(in_flight).await;
                Ok(stream::iter(deleted))
            }
        };
        keys.try_chunks(PAGE_KEYS).map_err(|error| error.1).and_then(delete).try_flatten().boxed()
    }

    /// The inner store, for an operation that is neither delayed nor recorded.
    fn uncounted(&self, operation: &str) -> Result<&Arc<dyn ObjectStore>> {
        match H::COUNTING {
            Counting::PerCall => Ok(&self.0.inner),
            Counting::AsBilled => {
                Err(Error::NotImplemented { operation: operation.into(), implementer: "the bench".into() })
            }
        }
    }
}

fn list_after(store: &Arc<dyn ObjectStore>, prefix: Option<&Path>, offset: Option<&Path>) -> Listing {
    match offset {
        Some(offset) => store.list_with_offset(prefix, offset),
        None => store.list(prefix),
    }
}

impl<H> Clone for DelayedStore<H> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<H> fmt::Debug for DelayedStore<H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl<H> fmt::Display for DelayedStore<H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "DelayedStore({})", self.0.inner)
    }
}

#[async_trait]
impl<H: Hooks> ObjectStore for DelayedStore<H> {
    async fn put_opts(&self, key: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        let request = Request { bytes: payload.content_length() as u64, ..Request::new(Verb::Put, key) };
        let inner = self.0.inner.clone();
        let key = key.clone();
        let send = move |condition| {
            let inner = inner.clone();
            let key = key.clone();
            let payload = payload.clone();
            let options = match condition {
                Condition::Keep => options.clone(),
                Condition::Ignore => PutMode::Overwrite.into(),
            };
            async move { inner.put_opts(&key, payload, options).await }.boxed()
        };
        self.run(request, send, |_| 0).await
    }

    async fn get_opts(&self, key: &Path, options: GetOptions) -> Result<GetResult> {
        let request = Request::new(Verb::Get, key);
        let bytes_read: fn(&GetResult) -> u64 = if options.head && H::COUNTING == Counting::AsBilled {
            |_| 0
        } else {
            |found| found.range.end - found.range.start
        };
        let inner = self.0.inner.clone();
        let key = key.clone();
        let send = move |_| {
            let inner = inner.clone();
            let key = key.clone();
            let options = options.clone();
            async move { inner.get_opts(&key, options).await }.boxed()
        };
        self.run(request, send, bytes_read).await
    }

    fn delete_stream(&self, keys: Keys) -> Keys {
        match H::COUNTING {
            Counting::PerCall => self.delete_each(keys),
            Counting::AsBilled => self.delete_in_batches(keys),
        }
    }

    fn list(&self, prefix: Option<&Path>) -> Listing {
        self.listing(prefix, None)
    }

    fn list_with_offset(&self, prefix: Option<&Path>, offset: &Path) -> Listing {
        self.listing(prefix, Some(offset))
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.uncounted("list_with_delimiter")?.list_with_delimiter(prefix).await
    }

    async fn put_multipart_opts(
        &self,
        key: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.uncounted("put_multipart")?.put_multipart_opts(key, options).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.uncounted("copy")?.copy_opts(from, to, options).await
    }
}
