//! Sends fewer requests to a store that fails many, and the most urgent first.
//!
//! While the store is well, no request waits. Once over a quarter of them fail, the number that may be in flight halves
//! with each round of failures. When they succeed again, it doubles with each round trip.
//!
//! A store that takes some requests is *throttling* us. Then callers wait, and hear of no failure. One that takes none
//! is down. They hear of that, and only a few requests a second find out whether it is back.

use std::collections::BTreeMap;
use std::time::Duration;

use dormouse_core::Env;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::Instant;

/// The bounds of how many requests may be in flight.
const MIN_LIMIT: usize = 8;
const MAX_LIMIT: usize = 1 << 20;
/// The share of failures is an average over about this many requests.
const RECENT_REQUESTS: f64 = 32.0;
/// Below this share, the failures are more likely those of a few keys, or of chance, than of our load.
const OVERLOAD_SHARE: f64 = 0.25;
/// A refusal comes at once, so a limit alone would not slow us. A request that failed keeps its slot for up to this long.
const LONGEST_PAUSE: Duration = Duration::from_millis(400);
/// The budget for retries: its size, and how it fills.
const MAX_RETRIES: f64 = 100.0;
const RETRIES_PER_SECOND: f64 = 10.0;
const RETRIES_PER_SUCCESS: f64 = 1.0;
/// A store is throttling if it was overloaded within the first of these times, and took a request within the second.
const OVERLOAD_MEMORY: Duration = Duration::from_secs(10);
const SUCCESS_MEMORY: Duration = Duration::from_secs(1);
/// While the store is down, requests are sent this far apart, but for heartbeats.
const PROBE_GAP: Duration = Duration::from_millis(250);
/// The longest wait for a slot.
const MAX_WAIT: Duration = Duration::from_secs(60);

/// Whose requests go first when some must wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Urgency {
    Heartbeat,
    Commit,
    /// Wakes, reads, and all else that has not said otherwise.
    Client,
    Upkeep,
}

tokio::task_local! {
    static URGENCY: Urgency;
}

impl Urgency {
    /// Gives this urgency to the requests of `work`, but not to those of tasks that it spawns.
    pub fn apply_to<F: Future>(self, work: F) -> impl Future<Output = F::Output> {
        URGENCY.scope(self, work)
    }

    /// How much of `limit` it may fill. So long transfers never keep a heartbeat waiting.
    fn part_of(self, limit: usize) -> usize {
        match self {
            Self::Heartbeat => limit,
            Self::Commit => limit - limit / 8,
            Self::Client => limit - limit / 4,
            Self::Upkeep => limit / 2,
        }
    }
}

/// A request's place in the queue: its urgency, and then the order of arrival.
type Place = (Urgency, u64);

/// All the requests of one process go through one.
pub(super) struct Governor {
    env: Env,
    state: Mutex<State>,
}

struct State {
    limit: usize,
    in_flight: usize,
    waiting: BTreeMap<Place, oneshot::Sender<()>>,
    arrivals: u64,
    failure_share: f64,
    /// How often the limit has been cut. What was sent before the last cut says nothing about the present limit.
    cuts: u64,
    /// Why the last request that failed did.
    last_failure: String,
    overloaded_at: Option<Instant>,
    succeeded_at: Option<Instant>,
    /// When the last request was sent to a store that was down.
    probed_at: Option<Instant>,
    retries: f64,
    retries_counted_at: Instant,
}

/// Leave to have one request in flight, or a place in the queue for that. Dropping it passes it on.
pub(super) struct Slot<'a> {
    governor: &'a Governor,
    place: Place,
    cuts: u64,
}

impl Governor {
    pub fn new(env: Env) -> Self {
        let state = State {
            limit: MAX_LIMIT,
            in_flight: 0,
            waiting: BTreeMap::new(),
            arrivals: 0,
            failure_share: 0.0,
            cuts: 0,
            last_failure: String::new(),
            overloaded_at: None,
            succeeded_at: None,
            probed_at: None,
            retries: MAX_RETRIES,
            retries_counted_at: Instant::now(),
        };
        Self { env, state: Mutex::new(state) }
    }

    /// Waits for a slot, until the store has taken nothing for as long as `patience`. The error says what the store last failed with.
    pub async fn admit(&self, patience: Duration) -> Result<Slot<'_>, String> {
        let urgency = URGENCY.try_get().unwrap_or(Urgency::Client);
        let began = Instant::now();
        let slot = self.await_slot(urgency, patience).await?;
        while urgency != Urgency::Heartbeat && !self.state.lock().take_turn() {
            if began.elapsed() >= patience {
                return Err(self.state.lock().last_failure.clone());
            }
            self.env.back_off(1).await;
        }
        Ok(slot)
    }

    async fn await_slot(&self, urgency: Urgency, patience: Duration) -> Result<Slot<'_>, String> {
        let (mut slot, mut served) = {
            let mut state = self.state.lock();
            state.arrivals += 1;
            let slot = Slot { governor: self, place: (urgency, state.arrivals), cuts: state.cuts };
            // This passes nobody: whoever waits has found no room in a part that is at least as large, or is less urgent.
            if state.has_room(urgency) {
                state.in_flight += 1;
                return Ok(slot);
            }
            let (serve, served) = oneshot::channel();
            state.waiting.insert(slot.place, serve);
            (slot, served)
        };
        let began = Instant::now();
        while tokio::time::timeout(patience, &mut served).await.is_err() {
            let state = self.state.lock();
            if !is_within(state.succeeded_at, patience) || began.elapsed() >= MAX_WAIT {
                return Err(state.last_failure.clone());
            }
        }
        slot.cuts = self.state.lock().cuts;
        Ok(slot)
    }

    /// Whether the store refuses some requests for our load, and takes others.
    pub fn is_throttled(&self) -> bool {
        let state = self.state.lock();
        is_within(state.overloaded_at, OVERLOAD_MEMORY) && is_within(state.succeeded_at, SUCCESS_MEMORY)
    }

    /// Waits until the budget allows a request that was throttled to be repeated. False if the store does not just
    /// throttle, or that takes until `deadline`.
    pub async fn await_repeat(&self, deadline: Instant) -> bool {
        while self.is_throttled() && Instant::now() < deadline {
            if self.take_retry() {
                return true;
            }
            self.env.back_off(1).await;
        }
        false
    }

    /// Takes one retry from the budget, if there is one.
    pub fn take_retry(&self) -> bool {
        let mut state = self.state.lock();
        let now = Instant::now();
        let earned = (now - state.retries_counted_at).as_secs_f64() * RETRIES_PER_SECOND;
        state.retries = (state.retries + earned).min(MAX_RETRIES);
        state.retries_counted_at = now;
        let has_one = state.retries >= 1.0;
        if has_one {
            state.retries -= 1.0;
        }
        has_one
    }
}

fn is_within(time: Option<Instant>, span: Duration) -> bool {
    time.is_some_and(|time| time.elapsed() < span)
}

impl State {
    fn has_room(&self, urgency: Urgency) -> bool {
        self.in_flight < urgency.part_of(self.limit)
    }

    /// Whether a request that has a slot may be sent now.
    fn take_turn(&mut self) -> bool {
        let is_down =
            is_within(self.overloaded_at, SUCCESS_MEMORY) && !is_within(self.succeeded_at, SUCCESS_MEMORY);
        if is_down && is_within(self.probed_at, PROBE_GAP) {
            return false;
        }
        self.probed_at = is_down.then(Instant::now);
        true
    }

    fn is_overloaded(&self) -> bool {
        self.failure_share > OVERLOAD_SHARE
    }

    fn serve_waiters(&mut self) {
        while self.waiting.first_key_value().is_some_and(|((urgency, _), _)| self.has_room(*urgency)) {
            let (_, serve) = self.waiting.pop_first().expect("it was just seen");
            self.in_flight += 1;
            let _ = serve.send(());
        }
    }
}

impl Slot<'_> {
    /// The store has answered, if only to say that an object is absent or that a condition failed.
    pub fn succeed(self) {
        let mut state = self.governor.state.lock();
        state.failure_share -= state.failure_share / RECENT_REQUESTS;
        state.succeeded_at = Some(Instant::now());
        state.retries = (state.retries + RETRIES_PER_SUCCESS).min(MAX_RETRIES);
        if !state.is_overloaded() {
            state.limit = (state.limit + 1).min(MAX_LIMIT);
        }
    }

    /// The store has failed the request. If it fails many, this takes a while. The slot may be used again.
    pub async fn fail(&mut self, reason: &str) {
        let pause = {
            let mut state = self.governor.state.lock();
            state.failure_share += (1.0 - state.failure_share) / RECENT_REQUESTS;
            reason.clone_into(&mut state.last_failure);
            if !state.is_overloaded() {
                return;
            }
            state.overloaded_at = Some(Instant::now());
            if self.cuts == state.cuts {
                state.cuts += 1;
                state.limit = (state.limit.min(state.in_flight) / 2).max(MIN_LIMIT);
            }
            let jitter = 0.5 + (self.governor.env.random() % 500) as f64 / 1000.0;
            LONGEST_PAUSE.mul_f64(state.failure_share.powi(2) * jitter)
        };
        tokio::time::sleep(pause).await;
        self.cuts = self.governor.state.lock().cuts;
    }
}

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        let mut state = self.governor.state.lock();
        if state.waiting.remove(&self.place).is_none() {
            state.in_flight -= 1;
            state.serve_waiters();
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::stream::FuturesUnordered;
    use futures::{FutureExt, StreamExt};

    use super::*;

    const PATIENCE: Duration = Duration::from_secs(5);

    async fn after_an_outage() -> Governor {
        let governor = Governor::new(Env::system());
        for _ in 0..100 {
            governor.admit(PATIENCE).await.unwrap().fail("SlowDown").await;
        }
        tokio::time::sleep(SUCCESS_MEMORY).await;
        governor
    }

    /// The slots that it gives at once, up to 1,000.
    fn fill(governor: &Governor, urgency: Urgency) -> Vec<Slot<'_>> {
        let admit = || urgency.apply_to(governor.admit(PATIENCE)).now_or_never().map(Result::unwrap);
        std::iter::from_fn(admit).take(1000).collect()
    }

    #[tokio::test(start_paused = true)]
    async fn a_store_that_fails_one_request_in_five_slows_nothing() {
        let governor = Governor::new(Env::system());
        let began = Instant::now();
        for number in 0..1000 {
            let mut slot = governor.admit(PATIENCE).await.unwrap();
            if number % 5 == 0 { slot.fail("reset").await } else { slot.succeed() }
        }
        assert_eq!((began.elapsed(), fill(&governor, Urgency::Upkeep).len()), (Duration::ZERO, 1000));
    }

    #[tokio::test(start_paused = true)]
    async fn each_urgency_leaves_room_for_those_above_it_and_goes_before_those_below() {
        let governor = after_an_outage().await;
        let rising = [Urgency::Upkeep, Urgency::Client, Urgency::Commit, Urgency::Heartbeat];
        let held = rising.map(|urgency| fill(&governor, urgency));
        assert_eq!(held.each_ref().map(Vec::len), [4, 2, 1, 1]);

        let admit = |urgency: Urgency| urgency.apply_to(governor.admit(PATIENCE));
        let mut waiters: FuturesUnordered<_> = rising.into_iter().map(admit).collect();
        assert!(waiters.next().now_or_never().is_none());
        drop(held);
        let order: Vec<_> = waiters.map(|slot| slot.unwrap().place.0).collect().await;
        assert!(order.iter().rev().eq(&rising), "{order:?}");
    }

    #[tokio::test(start_paused = true)]
    async fn a_request_that_finds_no_slot_hears_why_and_the_limit_grows_back() {
        let governor = after_an_outage().await;
        let held = fill(&governor, Urgency::Client);
        assert_eq!(governor.admit(PATIENCE).await.err().unwrap(), "SlowDown");
        drop(held);
        for _ in 0..20 {
            fill(&governor, Urgency::Client).into_iter().for_each(Slot::succeed);
        }
        assert_eq!(fill(&governor, Urgency::Client).len(), 1000);
    }

    #[tokio::test(start_paused = true)]
    async fn a_store_that_is_down_gets_four_requests_a_second_however_many_want_it() {
        let governor = after_an_outage().await;
        let sent = std::cell::Cell::new(0);
        let client = async || {
            loop {
                if let Ok(mut slot) = governor.admit(PATIENCE).await {
                    sent.set(sent.get() + 1);
                    slot.fail("SlowDown").await;
                }
            }
        };
        let clients = futures::future::join_all((0..50).map(|_| client()));
        tokio::time::timeout(Duration::from_secs(15), clients).await.unwrap_err();
        assert!((45..=62).contains(&sent.get()), "{sent:?}");
    }

    #[tokio::test(start_paused = true)]
    async fn the_budget_for_retries_runs_out_and_fills_again() {
        let governor = Governor::new(Env::system());
        let take_all = || (0..).take_while(|_| governor.take_retry()).count();
        assert_eq!(take_all(), 100);
        tokio::time::sleep(Duration::from_secs(1)).await;
        (0..4).for_each(|_| fill(&governor, Urgency::Client).pop().unwrap().succeed());
        assert_eq!(take_all(), 14);
    }
}
