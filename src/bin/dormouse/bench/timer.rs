//! Waits that end on time. Tokio's end up to a millisecond late, on a tick, which would hide any cost
//! that is smaller than that.

use std::collections::BTreeMap;
use std::sync::LazyLock;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

type Alarm = (Instant, oneshot::Sender<()>);

static ALARMS: LazyLock<Sender<Alarm>> = LazyLock::new(|| {
    let (alarms, set) = channel();
    std::thread::spawn(move || ring(&set));
    alarms
});

pub async fn sleep(time: Duration) {
    let (alarm, rung) = oneshot::channel();
    if !time.is_zero() && ALARMS.send((Instant::now() + time, alarm)).is_ok() {
        let _ = rung.await;
    }
}

fn ring(set: &Receiver<Alarm>) {
    let mut waiting: BTreeMap<Instant, Vec<oneshot::Sender<()>>> = BTreeMap::new();
    loop {
        let now = Instant::now();
        while let Some(due) = waiting.first_entry().filter(|first| *first.key() <= now) {
            // A caller may have left.
            due.remove().into_iter().for_each(|alarm| alarm.send(()).unwrap_or_default());
        }
        let next = match waiting.first_key_value() {
            Some((time, _)) => set.recv_timeout(time.saturating_duration_since(Instant::now())).ok(),
            None => set.recv().ok(),
        };
        for (time, alarm) in next.into_iter().chain(set.try_iter()) {
            waiting.entry(time).or_default().push(alarm);
        }
    }
}
