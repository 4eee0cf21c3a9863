//! What is known of one connection.

use dormouse_core::postgres::RequestTracker;
use dormouse_writer::{Activity, Blocker, Hold, SessionPin};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::limits::Restriction;
use super::session_state::{SessionState, UnnamedStatement};

pub(super) struct Session {
    pub state: Mutex<State>,
    pub restriction: Restriction,
    pub login: Login,
    /// Notified at each answer, and at the connection's end.
    pub changed: Notify,
    /// Tells the relay to look whether the proxy is frozen, or a capture has been requested.
    pub wake_relay: Notify,
}

pub(super) struct Login {
    pub role: String,
    /// How often the branch's passwords had been rotated when it gave its own. None for a token.
    pub rotations: Option<u64>,
}

pub(super) struct State {
    pub tracker: RequestTracker,
    /// Kept for as long as the connection is not idle.
    pub work: Option<Hold>,
    /// Kept from then on, until a capture shows that the connection would outlive a sleep.
    pub hold: Option<Hold>,
    /// When the connection last became idle, or ceased to be.
    pub since: Instant,
    pub answered_at: Instant,
    /// When its server was last given work while it had none, or last finished a statement.
    pub statement_began: Instant,
    pub key: Vec<u8>,
    pub has_ended: bool,
    pub unnamed: UnnamedStatement,
    /// The last capture of its session state, unless the connection has run something since.
    pub session_state: Option<SessionState>,
    /// Why the connection could not migrate, as of the last capture.
    pub pin: Option<SessionPin>,
    /// Its session state is to be captured once it is idle.
    pub is_capture_requested: bool,
}

impl State {
    /// Holds the branch awake if a sleep might lose something, and otherwise lets go. A writer that is frozen or
    /// stopping gives no hold, so this is called again if it opens.
    pub fn update_hold(&mut self, activity: &Activity) {
        if self.has_ended || self.session_state.as_ref().is_some_and(|captured| captured.pin.is_none()) {
            self.hold = None;
        } else if self.hold.is_none() {
            self.hold = activity.hold();
        }
    }
}

impl Session {
    /// A session whose start-up is still to be answered, as a query is.
    pub fn new(work: Hold, restriction: Restriction, login: Login) -> Self {
        let mut tracker = RequestTracker::default();
        let now = Instant::now();
        tracker.client_sent(b'Q');
        let state = State {
            tracker,
            work: Some(work),
            hold: None,
            since: now,
            answered_at: now,
            statement_began: now,
            key: Vec::new(),
            has_ended: false,
            unnamed: UnnamedStatement::default(),
            session_state: None,
            pin: None,
            is_capture_requested: false,
        };
        Self {
            state: Mutex::new(state),
            restriction,
            login,
            changed: Notify::new(),
            wake_relay: Notify::new(),
        }
    }

    /// Whether its server has a request that it has not answered.
    pub fn is_running(&self) -> bool {
        self.state.lock().tracker.has_pending_request()
    }

    /// Waits until the condition holds, or the connection has ended.
    pub async fn until(&self, holds: impl Fn(&State) -> bool) {
        let is_over = |state: &State| state.has_ended || holds(state);
        loop {
            let changed = self.changed.notified();
            if is_over(&self.state.lock()) {
                return;
            }
            changed.await;
        }
    }

    /// What keeps the connection from migrating, as far as is known.
    pub fn blocker(&self) -> Option<Blocker> {
        let state = self.state.lock();
        if state.has_ended {
            return None;
        }
        let paused = (!state.tracker.has_pending_request()).then(|| state.answered_at.elapsed());
        let of_work = state.work.as_ref().and_then(|_| Blocker::of_work(state.since.elapsed(), paused));
        of_work.or(state.pin.map(|_| Blocker::PinnedConnection))
    }

    /// Captures the session state now if the connection is idle. Otherwise it is captured once the connection is idle,
    /// and this does not wait for that.
    pub async fn capture_state(&self) {
        {
            let mut state = self.state.lock();
            state.is_capture_requested = state.session_state.is_none();
        }
        self.wake_relay.notify_one();
        self.until(|state| !state.is_capture_requested || state.work.is_some()).await;
    }
}
