//! Runs SQLite's work on tokio's blocking threads, a bounded number at once.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

use dormouse_core::{Error, ErrorCode, Result};
use tokio::sync::{Notify, Semaphore};

/// One user's share of the engine's threads.
pub(crate) struct Threads {
    own: Arc<Semaphore>,
    engine: Arc<Semaphore>,
    busy_micros: Arc<AtomicU64>,
    clock_may_be_paused: bool,
}

pub(crate) fn permits(count: usize) -> Arc<Semaphore> {
    Arc::new(Semaphore::new(count.clamp(1, Semaphore::MAX_PERMITS)))
}

impl Threads {
    pub fn new(share: usize, engine: Arc<Semaphore>, clock_may_be_paused: bool) -> Self {
        Self { own: permits(share), engine, busy_micros: Arc::default(), clock_may_be_paused }
    }

    /// How long the work that has ended kept its threads.
    pub fn busy_time(&self) -> Duration {
        Duration::from_micros(self.busy_micros.load(Ordering::Relaxed))
    }

    /// Runs `work` on a blocking thread. Once it has begun, dropping the future does not stop it.
    pub async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
        // In this order, so that a branch's backlog does not stand in the line of the others.
        let own_permit = self.own.clone().acquire_owned().await;
        let engine_permit = self.engine.clone().acquire_owned().await;
        let busy_micros = self.busy_micros.clone();
        let work = move || {
            let _permits = [own_permit, engine_permit];
            let began = Instant::now();
            let done = work();
            busy_micros.fetch_add(began.elapsed().as_micros() as u64, Ordering::Relaxed);
            done
        };
        let done = if self.clock_may_be_paused {
            super::paused_clock::spawn(work).await.map_err(|_| "its thread panicked".to_owned())
        } else {
            tokio::task::spawn_blocking(work).await.map_err(|cause| cause.to_string())
        };
        done.map_err(|cause| {
            let message = format!("the SQLite engine failed, so look at what was committed: {cause}");
            Error::new(ErrorCode::OutcomeUnknown, message)
        })
    }

    /// Runs a future that may block. Each poll is on a blocking thread, and in between it has neither a
    /// thread nor a permit. So a request that waits for nothing costs one hop, and one that waits for the
    /// write lock keeps no thread from the lock's holder.
    pub async fn drive<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Result<T> {
        let mut work = Box::pin(work);
        let woken = Arc::new(Woken(Notify::new()));
        loop {
            let waker = Waker::from(woken.clone());
            let poll = move || match work.as_mut().poll(&mut Context::from_waker(&waker)) {
                Poll::Ready(output) => Ok(output),
                Poll::Pending => Err(work),
            };
            match self.run(poll).await? {
                Ok(output) => return Ok(output),
                Err(unfinished) => work = unfinished,
            }
            woken.0.notified().await;
        }
    }
}

struct Woken(Notify);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.notify_one();
    }
}
