//! What is known of one connection.

use dormouse_wire::postgres::Tracker;
use dormouse_writer::{Blocker, Hold};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::belongings::{Belongings, Traces};
use super::limits::Curb;

pub(super) struct Session {
    pub state: Mutex<State>,
    pub curb: Curb,
    pub login: Login,
    /// Told of each answer, and of its end.
    pub changed: Notify,
    /// Tells its relay to look whether it is frozen, or wanted for a stocktaking.
    pub attention: Notify,
}

pub(super) struct Login {
    pub role: String,
    /// How often the branch's passwords had been rotated when it gave its own. None for a token.
    pub rotations: Option<u64>,
}

pub(super) struct State {
    pub tracker: Tracker,
    /// Kept for as long as it is not idle.
    pub work: Option<Hold>,
    /// When it last became idle, or ceased to be.
    pub since: Instant,
    pub answered_at: Instant,
    /// When its server was last given work while it had none, or last finished a statement.
    pub statement_began: Instant,
    pub key: Vec<u8>,
    pub has_ended: bool,
    pub traces: Traces,
    /// What it has, unless it has run something since that was found out.
    pub belongings: Option<Belongings>,
    /// Whether it could not move, when it was last asked.
    pub is_pinned: bool,
    /// It is to be asked once it is idle.
    pub is_wanted: bool,
}

impl Session {
    /// One whose start-up is still to be answered, as a query is.
    pub fn new(work: Hold, curb: Curb, login: Login) -> Self {
        let (mut tracker, now) = (Tracker::default(), Instant::now());
        tracker.client_sent(b'Q');
        let (key, has_ended, traces, belongings, is_pinned, is_wanted) = Default::default();
        let (work, since, answered_at) = (Some(work), now, now);
        let state = State {
            tracker,
            work,
            since,
            answered_at,
            statement_began: now,
            key,
            has_ended,
            traces,
            belongings,
            is_pinned,
            is_wanted,
        };
        Self { state: Mutex::new(state), curb, login, changed: Notify::new(), attention: Notify::new() }
    }

    /// Whether its server has a request that it has not answered.
    pub fn is_running(&self) -> bool {
        !self.state.lock().tracker.has_answered(u64::MAX)
    }

    /// Waits until that holds, or it has ended.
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

    /// As far as is known.
    pub fn blocker(&self) -> Option<Blocker> {
        let state = self.state.lock();
        let paused = state.tracker.has_answered(u64::MAX).then(|| state.answered_at.elapsed());
        let of_work = state.work.as_ref().and_then(|_| Blocker::of_work(state.since.elapsed(), paused));
        of_work.or(state.is_pinned.then_some(Blocker::PinnedConnection)).filter(|_| !state.has_ended)
    }

    /// Has its server say what it has: now if it is idle, and otherwise once it is, which this does not wait for.
    pub async fn take_stock(&self) {
        {
            let mut state = self.state.lock();
            state.is_wanted = state.belongings.is_none();
        }
        self.attention.notify_one();
        self.until(|state| !state.is_wanted || state.work.is_some()).await;
    }
}
