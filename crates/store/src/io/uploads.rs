//! How long a large write may take.
//!
//! A store's client does not tell how far an upload has got. So each is given the time that it would need on a link that
//! is several times slower than the last upload found it, and that it shares with all others in flight. A connection
//! that has died is noticed sooner, by TCP.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

/// A write of less than this has a fixed deadline.
pub(super) const LARGE_BYTES: u64 = 64 << 10;
/// What is expected of a link about which nothing is known.
const SLOWEST_BYTES_PER_SECOND: f64 = 16.0 * 1024.0;
/// How many times slower than last time a link may be.
const SLACK: f64 = 8.0;
const STEP: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Uploads(Mutex<State>);

#[derive(Default)]
struct State {
    in_flight: u32,
    /// The speed of the link, as the last upload that ended found it.
    bytes_per_second: f64,
}

/// One large write in flight.
pub(super) struct Upload<'a> {
    uploads: &'a Uploads,
    bytes: f64,
    began: Instant,
}

impl Uploads {
    pub fn begin(&self, bytes: u64) -> Upload<'_> {
        self.0.lock().in_flight += 1;
        Upload { uploads: self, bytes: bytes as f64, began: Instant::now() }
    }
}

impl Upload<'_> {
    /// Returns once even a slow link would have carried it.
    pub async fn overdue(&self) {
        let mut carried = 0.0;
        while carried < self.bytes {
            sleep(STEP).await;
            let state = self.uploads.0.lock();
            let speed = (state.bytes_per_second / SLACK).max(SLOWEST_BYTES_PER_SECOND);
            carried += speed * STEP.as_secs_f64() / f64::from(state.in_flight);
        }
    }

    pub fn succeed(self) {
        let seconds = self.began.elapsed().max(Duration::from_millis(1)).as_secs_f64();
        // Those that shared the link are left out, so the speed is never overestimated.
        self.uploads.0.lock().bytes_per_second = self.bytes / seconds;
    }

    /// The link may have become slower, so the next try gets all the time that it could need.
    pub fn time_out(self) {
        self.uploads.0.lock().bytes_per_second = 0.0;
    }
}

impl Drop for Upload<'_> {
    fn drop(&mut self) {
        self.uploads.0.lock().in_flight -= 1;
    }
}
