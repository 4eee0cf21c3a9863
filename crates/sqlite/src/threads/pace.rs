//! What the work on this thread holds, and when it must take a turn or a seat.
//!
//! SQLite cannot be suspended, so its thread stops at a [`checkpoint`] while others have their turns.

use std::cell::RefCell;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use tokio_util::sync::CancellationToken;

use super::{Permit, Threads};

/// How long work runs with no turn. This is by the wall clock, so a crowd of short statements comes to take turns too.
const FREE_TIME: Duration = Duration::from_millis(2);
/// Work gets less while its database has this many threads for short work, or a burst would take the CPUs from all others.
const CROWD: usize = 8;
const FREE_TIME_IN_CROWD: Duration = Duration::from_micros(250);
const TURN: Duration = Duration::from_millis(5);
/// Work that has run for this long needs a seat.
const SHORT_TIME: Duration = Duration::from_millis(10);
/// A thread that has kept its turn for this long is in one long step of SQLite's, and is not waited for.
pub(super) const OVERDUE_AFTER: Duration = Duration::from_millis(50);

thread_local! {
    static PACE: RefCell<Option<Pace>> = const { RefCell::new(None) };
}

struct Pace {
    threads: Threads,
    /// A place among the threads for short work, or a seat.
    thread: Permit,
    has_seat: bool,
    turn: Option<Permit>,
    free_time: Duration,
    /// How long it had run when it last went on, and when that was.
    ran: Duration,
    since: Instant,
}

/// The work is long, and there is no seat for it.
#[derive(Debug)]
pub(crate) struct NoSeat;

/// Paces this thread until it is dropped.
pub(super) struct Paced;

pub(super) fn begin(threads: Threads, thread: Permit) -> Paced {
    let since = Instant::now();
    let free_time = if thread.of_database > CROWD { FREE_TIME_IN_CROWD } else { FREE_TIME };
    PACE.set(Some(Pace {
        threads,
        thread,
        has_seat: false,
        turn: None,
        free_time,
        ran: Duration::ZERO,
        since,
    }));
    Paced
}

impl Drop for Paced {
    fn drop(&mut self) {
        PACE.set(None);
    }
}

/// Blocks until this thread may go on, or `cancel` is cancelled.
///
/// Long work that finds no seat fails if it `can_start_again`. Otherwise it keeps its thread from its own database's short work.
pub(crate) fn checkpoint(cancel: Option<&CancellationToken>, can_start_again: bool) -> Result<(), NoSeat> {
    PACE.with_borrow_mut(|pace| {
        let Some(pace) = pace else { return Ok(()) };
        let allowed = if pace.turn.is_some() { TURN } else { pace.free_time.saturating_sub(pace.ran) };
        if pace.since.elapsed() < allowed {
            return Ok(());
        }
        pace.stop();
        if pace.ran >= SHORT_TIME && !pace.try_seat() && can_start_again {
            return Err(NoSeat);
        }
        pace.wait_for_turn(cancel);
        pace.since = Instant::now();
        Ok(())
    })
}

/// Runs `wait`, which takes no CPU, with no turn.
pub(crate) fn idle<T>(wait: impl FnOnce() -> T) -> T {
    with_pace(Pace::stop);
    let done = wait();
    with_pace(|pace| pace.since = Instant::now());
    done
}

/// Whether this thread has a seat, or could take one now.
pub(crate) fn try_seat() -> bool {
    with_pace(Pace::try_seat).unwrap_or(false)
}

/// Moves this thread to a seat that was waited for.
pub(crate) fn take_seat(seat: Permit) {
    with_pace(|pace| pace.sit(seat));
}

fn with_pace<T>(action: impl FnOnce(&mut Pace) -> T) -> Option<T> {
    PACE.with_borrow_mut(|pace| pace.as_mut().map(action))
}

impl Pace {
    /// Counts the time since it last went on, and gives up its turn.
    fn stop(&mut self) {
        // With no turn, most of a longer time may have gone to other threads.
        let most = if self.turn.take().is_some() { Duration::MAX } else { FREE_TIME };
        self.ran += self.since.elapsed().min(most);
        self.since = Instant::now();
    }

    fn try_seat(&mut self) -> bool {
        let shared = &self.threads.0;
        if !self.has_seat
            && let Some(seat) = shared.queues.seats.try_acquire(&shared.owner)
        {
            self.sit(seat);
        }
        self.has_seat
    }

    fn sit(&mut self, seat: Permit) {
        self.thread = seat;
        self.has_seat = true;
    }

    fn wait_for_turn(&mut self, cancel: Option<&CancellationToken>) {
        let shared = &self.threads.0;
        let turns = &shared.queues.turns;
        let mut turn = pin!(tokio::task::unconstrained(turns.acquire(&shared.owner)));
        // Not through tokio: a host's closure may be inside `block_on` already, and a test's clock may be paused.
        let waker = Waker::from(Arc::new(Unpark(thread::current())));
        while !cancel.is_some_and(CancellationToken::is_cancelled) {
            if let Poll::Ready(turn) = turn.as_mut().poll(&mut Context::from_waker(&waker)) {
                self.turn = Some(turn);
                return;
            }
            thread::park_timeout(OVERDUE_AFTER);
            turns.pass_overdue();
        }
    }
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}
