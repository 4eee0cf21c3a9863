//! Applying load, and keeping its latencies.

use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::{Duration, Instant};

use futures::{StreamExt, TryStreamExt, stream};
use hdrhistogram::Histogram;
use tokio::task::{JoinHandle, JoinSet};

use super::Result;

/// How many steps of a set-up run at once.
const SET_UP_CONCURRENCY: usize = 32;

/// Nanoseconds, to three digits.
pub struct Latencies(Histogram<u64>);

impl FromIterator<Duration> for Latencies {
    fn from_iter<I: IntoIterator<Item = Duration>>(times: I) -> Self {
        let mut histogram = Histogram::new(3).expect("three digits are allowed");
        for time in times {
            histogram.record(time.as_nanos() as u64).expect("the histogram grows as it must");
        }
        Self(histogram)
    }
}

impl Latencies {
    pub fn p50(&self) -> f64 {
        self.ms_at(0.5)
    }

    pub fn p99(&self) -> f64 {
        self.ms_at(0.99)
    }

    fn ms_at(&self, quantile: f64) -> f64 {
        self.0.value_at_quantile(quantile) as f64 / 1e6
    }

    /// Percentiles and their milliseconds, as far into the tail as there are samples.
    pub fn distribution(&self) -> Vec<(f64, f64)> {
        let slower = (0..=30).map(|step| 10_f64.powf(f64::from(step) / -10.0));
        let known = slower.take_while(|share| share * self.0.len() as f64 >= 0.99);
        known.map(|share| (100.0 * (1.0 - share), self.ms_at(1.0 - share))).collect()
    }
}

pub fn ms(time: Duration) -> f64 {
    time.as_secs_f64() * 1000.0
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied().unwrap_or(f64::NAN)
}

/// The median of each figure over all `rounds`.
pub fn medians<const N: usize>(rounds: &[[f64; N]]) -> [f64; N] {
    std::array::from_fn(|figure| median(rounds.iter().map(|round| round[figure])))
}

/// Calls that start on a schedule, however slow the earlier ones are. Each is timed from when it was
/// due, so a stall counts against every call that it held up.
pub struct OpenLoop<T> {
    /// Dropping this stops the schedule.
    running: std::sync::mpsc::Sender<()>,
    calls: JoinHandle<JoinSet<Result<(Duration, T)>>>,
}

impl<T: Send + 'static> OpenLoop<T> {
    /// Makes up to `count` calls, one each `interval`.
    pub fn start<F>(interval: Duration, count: usize, call: impl Fn(usize) -> F + Send + 'static) -> Self
    where
        F: Future<Output = Result<T>> + Send + 'static,
    {
        let (running, stopped) = channel();
        // On a thread of its own, which a busy runtime cannot hold up.
        let calls = tokio::task::spawn_blocking(move || {
            let mut due = Instant::now();
            let mut calls = JoinSet::new();
            for number in 0..count {
                let call = call(number);
                let wait = due.saturating_duration_since(Instant::now());
                if stopped.recv_timeout(wait) != Err(RecvTimeoutError::Timeout) && number > 0 {
                    break;
                }
                calls.spawn(async move { call.await.map(|value| (due.elapsed(), value)) });
                due += interval;
            }
            calls
        });
        Self { running, calls }
    }

    /// Waits for all its calls.
    pub async fn finish(self) -> Result<(Latencies, Vec<T>)> {
        gather(self.calls.await?).await
    }

    /// Makes no more calls, and waits for those that it made.
    pub async fn stop(self) -> Result<(Latencies, Vec<T>)> {
        drop(self.running);
        gather(self.calls.await?).await
    }
}

async fn gather<T: 'static>(calls: JoinSet<Result<(Duration, T)>>) -> Result<(Latencies, Vec<T>)> {
    let calls = calls.join_all().await.into_iter().collect::<Result<Vec<_>>>()?;
    let (times, values): (Vec<_>, _) = calls.into_iter().unzip();
    Ok((times.into_iter().collect(), values))
}

/// The calls a second of `clients` that each make one after another.
pub async fn closed_loop<F>(
    clients: usize,
    period: Duration,
    call: impl Fn(usize) -> F + Clone + Send + 'static,
) -> Result<f64>
where
    F: Future<Output = Result<()>> + Send,
{
    let began = Instant::now();
    let mut loops = JoinSet::new();
    for _ in 0..clients {
        let call = call.clone();
        loops.spawn(async move {
            let mut calls = 0;
            while calls == 0 || began.elapsed() < period {
                call(calls).await?;
                calls += 1;
            }
            Ok(calls)
        });
    }
    let calls = loops.join_all().await.into_iter().sum::<Result<usize>>()?;
    Ok(calls as f64 / began.elapsed().as_secs_f64())
}

/// Starts all the calls at once, and gives the milliseconds to the last answer.
pub async fn burst<T: Send + 'static>(
    calls: impl IntoIterator<Item = impl Future<Output = T> + Send + 'static>,
) -> (f64, Vec<T>) {
    let began = Instant::now();
    let answers = calls.into_iter().collect::<JoinSet<_>>().join_all().await;
    (ms(began.elapsed()), answers)
}

/// Runs the steps of a set-up, a few at a time, and gives their results in order.
pub async fn concurrently<T>(count: usize, step: impl AsyncFn(usize) -> Result<T>) -> Result<Vec<T>> {
    stream::iter(0..count).map(|number| step(number)).buffered(SET_UP_CONCURRENCY).try_collect().await
}

/// Runs clients on a thread of their own, as they would have other processes. On the controller's runtime, thousands of
/// them would be queued at once ahead of the databases that are awake.
pub async fn on_own_thread<F: Future<Output: Send + 'static>>(
    clients: impl FnOnce() -> F + Send + 'static,
) -> Result<F::Output> {
    let (done, answered) = tokio::sync::oneshot::channel();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    std::thread::spawn(move || {
        let _ = done.send(runtime.block_on(clients()));
    });
    Ok(answered.await?)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    #[tokio::test]
    async fn an_open_loop_keeps_calling_through_a_stall_and_counts_it() {
        // No call ends until the last has begun, which is due 90 ms after the first.
        let all_begun = Arc::new(tokio::sync::Barrier::new(10));
        let call = move |_| {
            let all_begun = all_begun.clone();
            async move { Ok(all_begun.wait().await) }
        };
        let (times, calls) = OpenLoop::start(Duration::from_millis(10), 10, call).finish().await.unwrap();
        assert!(
            calls.len() == 10 && times.p50() >= 39.9 && times.p99() >= 89.9,
            "{:?}",
            times.distribution()
        );
    }
}
