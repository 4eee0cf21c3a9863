//! A brief wait between appends, which joins the clients of two groups into one.
//!
//! Clients that wait for one append miss the next, which starts as it ends. Left alone they commit in two
//! groups that take turns, each at half the rate.

use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use crate::Blocks;

/// The wait is at most half of the last append, and this.
const MAX_WAIT: Duration = Duration::from_millis(10);
/// A timer cannot keep a shorter one.
const MIN_WAIT: Duration = Duration::from_millis(2);
/// How many appends go without a wait after one that did not pay: the first time, and at most.
const REST: (u32, u32) = (2, 256);

#[derive(Default)]
pub(crate) struct Pace {
    /// The appends that are left of the present rest, and how many it had.
    resting: u32,
    rest: u32,
}

impl Pace {
    /// After an append that `took` this long, waits for its clients to come back. `waiting` commits were
    /// staged before they were told. A lone client is never held.
    pub async fn gather(&mut self, blocks: &Blocks, answered: usize, waiting: usize, took: Duration) {
        let limit = MAX_WAIT.min(took / 2);
        if answered + waiting < 2 || limit < MIN_WAIT {
            return;
        }
        if self.resting > 0 {
            self.resting -= 1;
            return;
        }
        let (deadline, mut is_late) = (Instant::now() + limit, false);
        let back = loop {
            let (back, closed) = {
                let state = blocks.0.state.lock();
                (state.queue.len().saturating_sub(waiting), state.closed)
            };
            if back >= answered || closed || is_late {
                break back;
            }
            is_late = timeout_at(deadline, blocks.0.staged.notified()).await.is_err();
        };
        // Clients that arrive at their own pace bring at most half as many in half the time.
        self.rest = if 4 * back >= 3 * answered { 0 } else { (2 * self.rest).clamp(REST.0, REST.1) };
        self.resting = self.rest;
    }
}

/// Waits for a first commit, and then for as long as others follow closely. The clients that a handoff held up come
/// back together, and all but the first would otherwise wait for two appends.
pub(crate) async fn gather_crowd(blocks: &Blocks) {
    let is_awaited = || {
        let state = blocks.0.state.lock();
        state.queue.is_empty() && !state.closed
    };
    while is_awaited() {
        blocks.0.staged.notified().await;
    }
    let deadline = Instant::now() + MAX_WAIT;
    while Instant::now() < deadline
        && timeout_at(Instant::now() + MIN_WAIT, blocks.0.staged.notified()).await.is_ok()
    {}
}
