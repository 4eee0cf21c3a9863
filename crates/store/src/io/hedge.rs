//! Sending a small read again when the first is slow, which cuts the tail of a store's latency.

use std::pin::pin;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::Result;

/// A store that is quicker than this is local, and is slow only when it is busy.
const MIN_MEDIAN: Duration = Duration::from_millis(2);
/// How many reads it takes to know what is usual.
const MIN_READS: u32 = 16;
/// At most one read in this many is sent again, so that a store which is overloaded is not made much worse.
const READS_PER_HEDGE: u32 = 8;
const MAX_BURST: u32 = 16;

#[derive(Default)]
pub(crate) struct Hedge(Mutex<State>);

#[derive(Default)]
struct State {
    /// An estimate, which each read moves by a small step.
    median: Duration,
    reads: u32,
    /// Each read earns one.
    credit: u32,
}

impl Hedge {
    /// The first success of `read` and, once that has taken half again as long as is usual, of a second.
    ///
    /// Both start within this call, so either answer is as fresh as a single read's.
    pub async fn run<T, E, F: Future<Output = Result<T, E>>>(&self, read: impl Fn() -> F) -> Result<T, E> {
        let began = Instant::now();
        let mut first = pin!(read());
        let delay = self.0.lock().delay();
        let second = async {
            sleep(delay?).await;
            self.0.lock().spend()?;
            Box::pin(read()).await.ok()
        };
        let answer = tokio::select! {
            biased;
            answer = &mut first => answer?,
            Some(answer) = second => answer,
        };
        self.0.lock().note(began.elapsed());
        Ok(answer)
    }
}

impl State {
    fn delay(&self) -> Option<Duration> {
        (self.reads >= MIN_READS && self.median >= MIN_MEDIAN).then_some(self.median * 3 / 2)
    }

    fn spend(&mut self) -> Option<()> {
        self.credit = self.credit.checked_sub(READS_PER_HEDGE)?;
        Some(())
    }

    fn note(&mut self, took: Duration) {
        let step = self.median / 32 + Duration::from_micros(10);
        self.median = match self.reads {
            // The least of the first few, which also open connections.
            0 => took,
            1..4 => took.min(self.median),
            _ => took.clamp(self.median.saturating_sub(step), self.median + step),
        };
        self.reads = self.reads.saturating_add(1);
        self.credit = (self.credit + 1).min(READS_PER_HEDGE * MAX_BURST);
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    /// How many milliseconds a read takes and how many requests it makes, if each has these.
    async fn read(hedge: &Hedge, answers: [(u64, Result<(), ()>); 2]) -> (u128, usize) {
        let began = Instant::now();
        let sent = Cell::new(0);
        let request = || {
            let (ms, answer) = answers[sent.replace(sent.get() + 1)];
            async move {
                sleep(Duration::from_millis(ms)).await;
                answer
            }
        };
        hedge.run(request).await.unwrap();
        (began.elapsed().as_millis(), sent.get())
    }

    async fn used_to(ms: u64) -> Hedge {
        let hedge = Hedge::default();
        for _ in 0..MIN_READS {
            assert_eq!(read(&hedge, [(ms, Ok(())); 2]).await.1, 1);
        }
        hedge
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_read_is_sent_again_and_the_first_success_counts() {
        let slow = (500, Ok(()));
        assert_eq!(read(&used_to(20).await, [slow, (20, Ok(()))]).await, (50, 2));
        assert_eq!(read(&used_to(20).await, [slow, (20, Err(()))]).await, (500, 2));
        assert_eq!(read(&used_to(1).await, [slow, (1, Ok(()))]).await, (500, 1));
    }

    #[tokio::test(start_paused = true)]
    async fn a_store_that_has_become_slow_gets_few_more_requests_and_then_none() {
        let hedge = used_to(20).await;
        let mut extra = Vec::new();
        for _ in 0..200 {
            extra.push(read(&hedge, [(500, Ok(())); 2]).await.1 - 1);
        }
        assert_eq!((extra.iter().sum::<usize>() <= 15, extra[100..].iter().sum()), (true, 0), "{extra:?}");
    }
}
