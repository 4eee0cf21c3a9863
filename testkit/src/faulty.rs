//! An object store that goes wrong on cue.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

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
use tokio::sync::watch;

/// A kind of request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Verb {
    /// A read of all or part of an object.
    Get,
    /// A write of any kind.
    Put,
    /// A listing.
    List,
    /// The removal of one object.
    Delete,
}

/// A request that was made.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    /// Its kind.
    pub verb: Verb,
    /// The object, or a listing's prefix.
    pub key: String,
    /// The bytes that it wrote, or read once it was answered.
    pub bytes: u64,
}

impl Request {
    /// Whether it is of this kind, with `part` in its key.
    pub fn is(&self, verb: Verb, part: &str) -> bool {
        self.verb == verb && self.key.contains(part)
    }
}

/// What can happen to a request.
#[derive(Clone, Debug)]
pub enum Fault {
    /// It fails, with no effect.
    Fail,
    /// It takes effect, and then fails.
    LoseReply,
    /// It takes effect and is sent again, as a client does when a reply is lost. The second answer is given.
    Repeat,
    /// A write is refused with nothing stored, as S3 does when two conflict.
    Conflict,
    /// A write's condition is ignored.
    IgnoreCondition,
    /// It waits for the gate to open. It takes effect then, even if its caller has given up.
    Stall(Gate),
    /// It takes effect, and its reply waits for the gate to open.
    StallReply(Gate),
}

/// Holds requests up until it is opened.
#[derive(Clone, Debug, Default)]
pub struct Gate(watch::Sender<(bool, usize)>);

impl Gate {
    /// Lets every request through, now and later.
    pub fn open(&self) {
        self.0.send_modify(|(open, _)| *open = true);
    }

    /// Waits until a request has come to it.
    pub async fn reached(&self) {
        let _ = self.0.subscribe().wait_for(|(_, arrived)| *arrived > 0).await;
    }

    async fn pass(&self) {
        self.0.send_modify(|(_, arrived)| *arrived += 1);
        let _ = self.0.subscribe().wait_for(|(open, _)| *open).await;
    }
}

type Rule = Box<dyn FnMut(&Request) -> Option<Fault> + Send>;

#[derive(Default)]
struct State {
    rules: Vec<Rule>,
    requests: Vec<Request>,
    round_trip: Duration,
    bytes_per_second: Option<u64>,
}

/// Wraps a store. Clones share their faults and their count of requests.
#[derive(Clone)]
pub struct FaultyStore {
    inner: Arc<dyn ObjectStore>,
    state: Arc<Mutex<State>>,
}

impl FaultyStore {
    /// No faults yet.
    pub fn new(inner: Arc<dyn ObjectStore>) -> Self {
        Self { inner, state: Arc::default() }
    }

    /// Makes each request take `round_trip`, and its body the time that it needs at `bytes_per_second`.
    pub fn set_latency(&self, round_trip: Duration, bytes_per_second: Option<u64>) {
        let mut state = self.state.lock();
        (state.round_trip, state.bytes_per_second) = (round_trip, bytes_per_second);
    }

    /// Asks `rule` about each request that no earlier rule has spoiled.
    pub fn inject(&self, rule: impl FnMut(&Request) -> Option<Fault> + Send + 'static) {
        self.state.lock().rules.push(Box::new(rule));
    }

    /// Spoils the next request of this kind with `part` in its key.
    pub fn once(&self, verb: Verb, part: &str, fault: Fault) {
        let (part, mut fault) = (part.to_owned(), Some(fault));
        self.inject(move |request| fault.take_if(|_| request.is(verb, &part)));
    }

    /// Spoils every request of this kind with `part` in its key.
    pub fn always(&self, verb: Verb, part: &str, fault: Fault) {
        let part = part.to_owned();
        self.inject(move |request| request.is(verb, &part).then(|| fault.clone()));
    }

    /// Stalls the next request of this kind with `part` in its key.
    pub fn stall(&self, verb: Verb, part: &str) -> Gate {
        let gate = Gate::default();
        self.once(verb, part, Fault::Stall(gate.clone()));
        gate
    }

    /// Stalls every request, as if the host were cut off.
    pub fn freeze(&self) -> Gate {
        let gate = Gate::default();
        let stall = Fault::Stall(gate.clone());
        self.inject(move |_| Some(stall.clone()));
        gate
    }

    /// Fails every request.
    pub fn outage(&self) {
        self.inject(|_| Some(Fault::Fail));
    }

    /// Removes every rule.
    pub fn heal(&self) {
        self.state.lock().rules.clear();
    }

    /// The requests since the last call. A read is listed once it has been answered.
    pub fn take_requests(&self) -> Vec<Request> {
        std::mem::take(&mut self.state.lock().requests)
    }

    /// Runs `send` as the rules say. `size` gives the bytes that an answer carries.
    async fn run<T: Send + 'static>(
        &self,
        mut request: Request,
        send: impl Fn(bool) -> BoxFuture<'static, Result<T>> + Send + 'static,
        size: fn(&T) -> u64,
    ) -> Result<T> {
        let (path, is_read) = (request.key.clone(), request.verb == Verb::Get);
        let (fault, round_trip, rate) = {
            let mut state = self.state.lock();
            state.requests.extend((!is_read).then(|| request.clone()));
            (state.rules.iter_mut().find_map(|rule| rule(&request)), state.round_trip, state.bytes_per_second)
        };
        let sent = tokio::time::Instant::now();
        let failure = || Error::Generic { store: "faulty", source: "the test made this request fail".into() };
        let result = match fault {
            None => send(true).await,
            Some(Fault::Fail) => Err(failure()),
            Some(Fault::LoseReply) => send(true).await.and(Err(failure())),
            Some(Fault::Repeat) => {
                let _ = send(true).await;
                send(true).await
            }
            Some(Fault::Conflict) => Err(Error::AlreadyExists { path, source: "409 Conflict".into() }),
            Some(Fault::IgnoreCondition) => send(false).await,
            Some(Fault::Stall(gate)) => {
                tokio::spawn(async move {
                    gate.pass().await;
                    send(true).await
                })
                .await?
            }
            Some(Fault::StallReply(gate)) => {
                let result = send(true).await;
                gate.pass().await;
                result
            }
        };
        request.bytes += result.as_ref().map_or(0, size);
        let transfer =
            rate.map_or(Duration::ZERO, |rate| Duration::from_secs_f64(request.bytes as f64 / rate as f64));
        if is_read {
            self.state.lock().requests.push(request);
        }
        if !(round_trip + transfer).is_zero() {
            tokio::time::sleep_until(sent + round_trip + transfer).await;
        }
        result
    }

    fn listing(&self, prefix: Option<&Path>, offset: Option<Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        let (this, prefix) = (self.clone(), prefix.cloned().unwrap_or_default());
        let (request, inner) =
            (Request { verb: Verb::List, key: prefix.to_string(), bytes: 0 }, self.inner.clone());
        let send = move |_| {
            let listing = match &offset {
                Some(offset) => inner.list_with_offset(Some(&prefix), offset),
                None => inner.list(Some(&prefix)),
            };
            listing.try_collect::<Vec<_>>().boxed()
        };
        let listed = async move { this.run(request, send, |_| 0).await };
        stream::once(listed).map_ok(|objects| stream::iter(objects).map(Ok)).try_flatten().boxed()
    }
}

impl fmt::Debug for FaultyStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl fmt::Display for FaultyStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "FaultyStore({})", self.inner)
    }
}

#[async_trait]
impl ObjectStore for FaultyStore {
    async fn put_opts(&self, location: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        let request =
            Request { verb: Verb::Put, key: location.to_string(), bytes: payload.content_length() as u64 };
        let (inner, location) = (self.inner.clone(), location.clone());
        let send = move |conditional: bool| {
            let (inner, location, payload) = (inner.clone(), location.clone(), payload.clone());
            let options = if conditional { options.clone() } else { PutMode::Overwrite.into() };
            async move { inner.put_opts(&location, payload, options).await }.boxed()
        };
        self.run(request, send, |_| 0).await
    }

    async fn get_opts(&self, location: &Path, options: GetOptions) -> Result<GetResult> {
        let request = Request { verb: Verb::Get, key: location.to_string(), bytes: 0 };
        let (inner, location) = (self.inner.clone(), location.clone());
        let send = move |_| {
            let (inner, location, options) = (inner.clone(), location.clone(), options.clone());
            async move { inner.get_opts(&location, options).await }.boxed()
        };
        self.run(request, send, |found| found.range.end - found.range.start).await
    }

    fn delete_stream(&self, locations: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        let this = self.clone();
        let delete = move |location: Path| {
            let (this, inner) = (this.clone(), this.inner.clone());
            let request = Request { verb: Verb::Delete, key: location.to_string(), bytes: 0 };
            let send = move |_| {
                let (inner, location) = (inner.clone(), location.clone());
                async move { inner.delete(&location).await.map(|()| location) }.boxed()
            };
            async move { this.run(request, send, |_| 0).await }
        };
        // A real store takes many keys in one request.
        locations.map_ok(delete).try_buffered(1000).boxed()
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.listing(prefix, None)
    }

    fn list_with_offset(
        &self,
        prefix: Option<&Path>,
        offset: &Path,
    ) -> BoxStream<'static, Result<ObjectMeta>> {
        self.listing(prefix, Some(offset.clone()))
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.inner.list_with_delimiter(prefix).await
    }

    async fn put_multipart_opts(
        &self,
        location: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.inner.put_multipart_opts(location, options).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.inner.copy_opts(from, to, options).await
    }
}
