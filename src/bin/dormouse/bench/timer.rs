//! Waits that end on time. Tokio's end up to a millisecond late, on a tick, which would hide any cost
//! that is smaller than that.

use std::collections::BTreeMap;
use std::sync::LazyLock;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

struct Timer {
    due: Instant,
    wake: oneshot::Sender<()>,
}

/// Hands timers to the one thread that fires them.
static TIMERS: LazyLock<Sender<Timer>> = LazyLock::new(|| {
    let (sender, new_timers) = channel();
    std::thread::spawn(move || fire_timers(&new_timers));
    sender
});

pub async fn sleep(time: Duration) {
    let (wake, woken) = oneshot::channel();
    if !time.is_zero() && TIMERS.send(Timer { due: Instant::now() + time, wake }).is_ok() {
        let _ = woken.await;
    }
}

fn fire_timers(new_timers: &Receiver<Timer>) {
    let mut waiting: BTreeMap<Instant, Vec<oneshot::Sender<()>>> = BTreeMap::new();
    loop {
        let now = Instant::now();
        while let Some(expired) = waiting.first_entry().filter(|first| *first.key() <= now) {
            for wake in expired.remove() {
                // The caller may have left.
                let _ = wake.send(());
            }
        }
        let next = match waiting.first_key_value() {
            Some((due, _)) => new_timers.recv_timeout(due.saturating_duration_since(Instant::now())).ok(),
            None => new_timers.recv().ok(),
        };
        for timer in next.into_iter().chain(new_timers.try_iter()) {
            waiting.entry(timer.due).or_default().push(timer.wake);
        }
    }
}
