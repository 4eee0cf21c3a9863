//! A brief wait between appends, which joins the clients of two groups into one.
//!
//! Clients that wait for one append miss the next, which starts as it ends. Left alone they commit in two
//! groups that take turns, each at half the rate.

use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use super::blocks::Blocks;

/// The wait is at most half of the last append, and this.
const MAX_WAIT: Duration = Duration::from_millis(10);
/// A timer cannot keep a shorter one.
const MIN_WAIT: Duration = Duration::from_millis(2);
/// After a wait that did not pay, this many appends go without one. The number doubles each time, up to the most.
const MIN_SKIPS: u32 = 2;
const MAX_SKIPS: u32 = 256;

#[derive(Default)]
pub(crate) struct Batching {
    /// How many more appends go without a wait.
    skips_left: u32,
    /// How many did so, or will, since the last wait.
    skips: u32,
}

impl Batching {
    /// After an append that `took` this long, waits for its clients to come back. `waiting` commits were
    /// staged before they were told. A lone client is never held.
    pub async fn gather(&mut self, blocks: &Blocks, answered: usize, waiting: usize, took: Duration) {
        let limit = MAX_WAIT.min(took / 2);
        if answered + waiting < 2 || limit < MIN_WAIT {
            return;
        }
        if self.skips_left > 0 {
            self.skips_left -= 1;
            return;
        }
        let deadline = Instant::now() + limit;
        let mut is_late = false;
        let returned = loop {
            let (returned, closed) = {
                let state = blocks.0.state.lock();
                (state.queue.len().saturating_sub(waiting), state.closed)
            };
            if returned >= answered || closed || is_late {
                break returned;
            }
            is_late = timeout_at(deadline, blocks.0.staged.notified()).await.is_err();
        };
        // Clients that arrive at their own pace bring at most half as many in half the time.
        self.skips =
            if 4 * returned >= 3 * answered { 0 } else { (2 * self.skips).clamp(MIN_SKIPS, MAX_SKIPS) };
        self.skips_left = self.skips;
    }
}

/// Waits for a first commit, and then for as long as others follow closely. The clients that a handoff held up come
/// back together, and all but the first would otherwise wait for two appends.
pub(crate) async fn gather_after_handoff(blocks: &Blocks) {
    let is_empty = || {
        let state = blocks.0.state.lock();
        state.queue.is_empty() && state.unpublished.is_none() && !state.closed
    };
    while is_empty() {
        blocks.0.staged.notified().await;
    }
    let deadline = Instant::now() + MAX_WAIT;
    while Instant::now() < deadline
        && timeout_at(Instant::now() + MIN_WAIT, blocks.0.staged.notified()).await.is_ok()
    {}
}
