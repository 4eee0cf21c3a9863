//! An object store that goes wrong on cue.

use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use object_store::{Error, ObjectStore, Result};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

use crate::{Condition, Counting, DelayedStore, Hooks, Latency, Request, Verb};

/// What can happen to a request.
#[derive(Clone, Debug)]
#[non_exhaustive]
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
pub struct Gate(watch::Sender<GateState>);

#[derive(Debug, Default)]
struct GateState {
    is_open: bool,
    arrived: usize,
}

impl Gate {
    /// Lets every request through, now and later.
    pub fn open(&self) {
        self.0.send_modify(|gate| gate.is_open = true);
    }

    /// Waits until a request has come to it.
    pub async fn reached(&self) {
        let _ = self.0.subscribe().wait_for(|gate| gate.arrived > 0).await;
    }

    async fn pass(&self) {
        self.0.send_modify(|gate| gate.arrived += 1);
        let _ = self.0.subscribe().wait_for(|gate| gate.is_open).await;
    }
}

type Rule = Box<dyn FnMut(&Request) -> Option<Fault> + Send>;

/// The rules of one store, in the order that they were added.
#[derive(Default)]
struct Rules(Mutex<Vec<Rule>>);

impl Hooks for Rules {
    const COUNTING: Counting = Counting::PerCall;

    /// On tokio's clock, which a test can pause. Time spent at a gate counts toward the delay.
    async fn wait(&self, sent: Instant, delay: Duration) {
        tokio::time::sleep_until(sent + delay).await;
    }

    async fn serve<T: Send + 'static>(
        &self,
        request: &Request,
        send: impl Fn(Condition) -> BoxFuture<'static, Result<T>> + Send + 'static,
    ) -> Result<T> {
        let fault = self.0.lock().iter_mut().find_map(|rule| rule(request));
        let failure = || Error::Generic { store: "faulty", source: "the test made this request fail".into() };
        match fault {
            None => send(Condition::Keep).await,
            Some(Fault::Fail) => Err(failure()),
            Some(Fault::LoseReply) => send(Condition::Keep).await.and(Err(failure())),
            Some(Fault::Repeat) => {
                let _ = send(Condition::Keep).await;
                send(Condition::Keep).await
            }
            Some(Fault::Conflict) => {
                Err(Error::AlreadyExists { path: request.key.clone(), source: "409 Conflict".into() })
            }
            Some(Fault::IgnoreCondition) => send(Condition::Ignore).await,
            Some(Fault::Stall(gate)) => {
                // In a task of its own, so that the request still lands if its caller gives up.
                let stalled = tokio::spawn(async move {
                    gate.pass().await;
                    send(Condition::Keep).await
                });
                stalled.await?
            }
            Some(Fault::StallReply(gate)) => {
                let result = send(Condition::Keep).await;
                gate.pass().await;
                result
            }
        }
    }
}

/// Wraps a store. Clones share their faults and their record of requests.
#[derive(Clone, Debug)]
pub struct FaultyStore {
    inner: Arc<dyn ObjectStore>,
    delayed: DelayedStore<Rules>,
}

impl FaultyStore {
    /// No faults yet.
    pub fn new(inner: Arc<dyn ObjectStore>) -> Self {
        let delayed = DelayedStore::new(inner.clone(), Rules::default());
        delayed.start_recording();
        Self { inner, delayed }
    }

    /// An empty store in memory.
    pub fn memory() -> Self {
        Self::new(Arc::new(object_store::memory::InMemory::new()))
    }

    /// The same objects as another host reaches them, with faults of its own.
    #[must_use]
    pub fn another_host(&self) -> Self {
        Self::new(self.inner.clone())
    }

    /// The store whose requests meet these faults.
    pub fn objects(&self) -> Arc<dyn ObjectStore> {
        Arc::new(self.delayed.clone())
    }

    /// Makes each request take `round_trip`, and its body the time that it needs at `bytes_per_second`.
    pub fn set_latency(&self, round_trip: Duration, bytes_per_second: Option<u64>) {
        self.delayed.set_latency(Latency { round_trip, tail: None, bytes_per_second });
    }

    /// Asks `rule` about each request that no earlier rule has given a fault.
    pub fn inject(&self, rule: impl FnMut(&Request) -> Option<Fault> + Send + 'static) {
        self.delayed.hooks().0.lock().push(Box::new(rule));
    }

    /// Gives `fault` to the next request of this kind with `part` in its key.
    pub fn once(&self, verb: Verb, part: &str, fault: Fault) {
        let part = part.to_owned();
        let mut fault = Some(fault);
        self.inject(move |request| if request.is(verb, &part) { fault.take() } else { None });
    }

    /// Gives `fault` to every request of this kind with `part` in its key.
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
        self.delayed.hooks().0.lock().clear();
    }

    /// The requests since the last call. A read is listed once it has been answered.
    pub fn take_requests(&self) -> Vec<Request> {
        self.delayed.start_recording().into_iter().map(|recorded| recorded.request).collect()
    }
}
