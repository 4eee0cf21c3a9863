//! SQLite's threads, for a test whose clock is paused.
//!
//! Tokio moves a paused clock only while no blocking task runs. That is right while SQLite computes, or else every timeout
//! would fire at once. But a thread that waits for a delayed or retried request waits for that clock, and would wait for
//! ever. So SQLite runs on a plain thread here, and a blocking task stands in for it only while it is not waiting.

use std::cell::OnceCell;
use std::pin::pin;
use std::sync::{Arc, mpsc};
use std::task::{Context, Poll, Wake, Waker};

use parking_lot::{Condvar, Mutex};
use tokio::runtime::Handle;
use tokio::sync::oneshot;

thread_local! {
    /// Set on the threads that [`spawn`] starts.
    static THREAD: OnceCell<Arc<Thread>> = const { OnceCell::new() };
}

struct Thread {
    runtime: Handle,
    state: Mutex<State>,
    woken: Condvar,
}

enum State {
    /// The clock stands still.
    Running {
        _stand_in: mpsc::Sender<()>,
        is_woken: bool,
    },
    Waiting,
    Ended,
}

/// Starts a blocking task, which ends when the state is dropped.
fn running(runtime: &Handle) -> State {
    let (stand_in, ended) = mpsc::channel();
    runtime.spawn_blocking(move || ended.recv());
    State::Running { _stand_in: stand_in, is_woken: false }
}

/// Runs `work` on a thread of its own. The channel is closed if it panics.
pub(super) fn spawn<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> oneshot::Receiver<T> {
    struct EndOnDrop(Arc<Thread>);
    impl Drop for EndOnDrop {
        fn drop(&mut self) {
            *self.0.state.lock() = State::Ended;
        }
    }

    let runtime = Handle::current();
    let thread = Arc::new(Thread { state: Mutex::new(running(&runtime)), runtime, woken: Condvar::new() });
    let (done, result) = oneshot::channel();
    std::thread::spawn(move || {
        // Dropped after `done`, so that the caller can run before the clock moves.
        let _end = EndOnDrop(thread.clone());
        let done = done;
        let _in_runtime = thread.runtime.enter();
        THREAD.with(|cell| cell.get_or_init(|| thread.clone()).clone());
        let _ = done.send(work());
    });
    result
}

/// Blocks this thread on `future`. On a thread that [`spawn`] started, a paused clock may move meanwhile.
pub(crate) fn block_on<T>(runtime: &Handle, future: impl Future<Output = T>) -> T {
    let Some(thread) = THREAD.with(|cell| cell.get().cloned()) else { return runtime.block_on(future) };
    let mut future = pin!(future);
    let waker = Waker::from(thread.clone());
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return output;
        }
        let mut state = thread.state.lock();
        match &mut *state {
            State::Running { is_woken: is_woken @ true, .. } => *is_woken = false,
            _ => {
                *state = State::Waiting;
                thread.woken.wait_while(&mut state, |state| matches!(state, State::Waiting));
            }
        }
    }
}

impl Wake for Thread {
    /// The clock is held by whoever wakes the thread. If the thread did that, the clock could move before it ran.
    fn wake(self: Arc<Self>) {
        let mut state = self.state.lock();
        match &mut *state {
            State::Running { is_woken, .. } => *is_woken = true,
            State::Waiting => {
                *state = running(&self.runtime);
                self.woken.notify_one();
            }
            State::Ended => {}
        }
    }
}
