//! What a connection waits for from its client, and until when.

use std::sync::Arc;
use std::time::Duration;

use dormouse_core::connections::Place;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

/// How long a client has for its handshake and a request's head, and how long it may leave an answer unread.
const STALL_TIMEOUT: Duration = Duration::from_secs(30);
/// Longer than most load balancers and clients keep a connection, so that it is they who close it, and no request meets a close.
const IDLE_TIMEOUT: Duration = Duration::from_secs(120);

pub(super) struct Activity(Mutex<State>);

struct State {
    phase: Phase,
    /// Since when the client has taken none of what is written to it.
    write_stalled_since: Option<Instant>,
    /// The answer has ended, but some of it may be in a buffer still.
    unflushed: Option<Arc<Place>>,
}

enum Phase {
    /// A request's head must have come by then.
    Head(Instant),
    /// A handler has the request, and has its own limit on a body that stalls.
    Request,
    /// The next request must have begun by then.
    Idle(Instant),
}

/// One request and its answer. Dropping it ends that.
pub(super) struct Exchange {
    activity: Arc<Activity>,
    place: Arc<Place>,
}

impl Activity {
    pub fn new() -> Self {
        let phase = Phase::Head(Instant::now() + STALL_TIMEOUT);
        Self(Mutex::new(State { phase, write_stalled_since: None, unflushed: None }))
    }

    pub fn begin_request(self: &Arc<Self>, place: Arc<Place>) -> Exchange {
        let mut state = self.0.lock();
        state.phase = Phase::Request;
        state.unflushed = None;
        Exchange { activity: self.clone(), place }
    }

    pub fn note_read(&self) {
        let mut state = self.0.lock();
        if matches!(state.phase, Phase::Idle(_)) {
            state.phase = Phase::Head(Instant::now() + STALL_TIMEOUT);
        }
    }

    pub fn note_write(&self, is_stalled: bool) {
        let mut state = self.0.lock();
        state.write_stalled_since =
            is_stalled.then(|| state.write_stalled_since.unwrap_or_else(Instant::now));
    }

    /// All that was written has left, so to shed the connection from now on cuts no answer short.
    pub fn note_flushed(&self) {
        if let Some(place) = self.0.lock().unflushed.take() {
            place.end_work();
        }
    }

    /// Waits until the client has missed a deadline.
    pub async fn overdue(&self) {
        loop {
            let now = Instant::now();
            // A deadline that is set later is no sooner than this, so nothing needs to wake this task.
            let next_look = self.deadline().into_iter().fold(now + STALL_TIMEOUT, Instant::min);
            if next_look <= now {
                return;
            }
            sleep_until(next_look).await;
        }
    }

    fn deadline(&self) -> Option<Instant> {
        let state = self.0.lock();
        match (state.write_stalled_since, &state.phase) {
            (Some(since), _) => Some(since + STALL_TIMEOUT),
            (None, Phase::Head(deadline) | Phase::Idle(deadline)) => Some(*deadline),
            (None, Phase::Request) => None,
        }
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        let mut state = self.activity.0.lock();
        state.phase = Phase::Idle(Instant::now() + IDLE_TIMEOUT);
        state.unflushed = Some(self.place.clone());
    }
}
