//! Runs SQLite's work on tokio's blocking threads, and shares those and the CPUs: by database, and then by branch.
//!
//! All work starts at once, on a thread for short work. Work that goes on takes *turns* on the CPUs with other such work,
//! and then moves to a *seat*, which is a place among the threads for long work. So short work waits for neither.
//!
//! | module | job |
//! |---|---|
//! | `fair_queue` | gives out a fixed number of permits, to each database in turn |
//! | `pace` | what the work on this thread holds, and when it must take a turn or a seat |
//! | `paused_clock` | takes the place of blocking threads in a test whose clock is paused |

mod fair_queue;
pub(crate) mod pace;
pub(crate) mod paused_clock;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

use dormouse_core::{BranchRef, Error, ErrorCode, Result};
use tokio::sync::Notify;

pub(crate) use self::fair_queue::Permit;
use self::fair_queue::{FairQueue, Sharing};
use crate::Limits;

/// What all of an engine's branches share.
pub(crate) struct Queues {
    short: Arc<FairQueue>,
    seats: Arc<FairQueue>,
    turns: Arc<FairQueue>,
}

impl Queues {
    pub fn new(limits: &Limits) -> Arc<Self> {
        let per_branch = (limits.max_threads_per_branch / 2).max(1);
        let threads = || FairQueue::new((limits.max_threads / 2).max(1), Sharing::Threads { per_branch });
        let cpus = std::thread::available_parallelism().map_or(1, usize::from);
        let turns = FairQueue::new(cpus, Sharing::Turns { overdue_after: pace::OVERDUE_AFTER });
        Arc::new(Self { short: threads(), seats: threads(), turns })
    }
}

/// One branch's way to the engine's threads. Clones are cheap.
#[derive(Clone)]
pub(crate) struct Threads(Arc<Shared>);

struct Shared {
    queues: Arc<Queues>,
    owner: BranchRef,
    busy_micros: AtomicU64,
    clock_may_be_paused: bool,
}

impl Threads {
    pub fn new(queues: Arc<Queues>, owner: BranchRef, clock_may_be_paused: bool) -> Self {
        Self(Arc::new(Shared { queues, owner, busy_micros: 0.into(), clock_may_be_paused }))
    }

    /// How long the work that has ended kept its threads.
    pub fn busy_time(&self) -> Duration {
        Duration::from_micros(self.0.busy_micros.load(Ordering::Relaxed))
    }

    /// Waits for a seat, to give to [`pace::take_seat`].
    pub async fn seat(&self) -> Permit {
        self.0.queues.seats.acquire(&self.0.owner).await
    }

    /// Runs `work` on a blocking thread. Once it has begun, dropping the future does not stop it.
    pub async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
        let thread = self.0.queues.short.acquire(&self.0.owner).await;
        let threads = self.clone();
        let work = move || {
            let _paced = pace::begin(threads.clone(), thread);
            let began = Instant::now();
            let done = work();
            threads.0.busy_micros.fetch_add(began.elapsed().as_micros() as u64, Ordering::Relaxed);
            done
        };
        let done = if self.0.clock_may_be_paused {
            paused_clock::spawn(work).await.map_err(|_| "its thread panicked".to_owned())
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
