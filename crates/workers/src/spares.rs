//! The workers that are kept started, so that a wake need not wait for one.

use std::collections::VecDeque;

use parking_lot::Mutex;

use crate::spawner::{IdleWorker, WorkerHandle};

pub(crate) struct Spares<W: WorkerHandle> {
    wanted: usize,
    state: Mutex<State<W>>,
}

struct State<W: WorkerHandle> {
    ready: VecDeque<IdleWorker<W>>,
    starting: usize,
}

impl<W: WorkerHandle> Spares<W> {
    pub fn new(wanted: usize) -> Self {
        Self { wanted, state: Mutex::new(State { ready: VecDeque::new(), starting: 0 }) }
    }

    /// The oldest spare that still runs.
    pub fn take(&self) -> Option<IdleWorker<W>> {
        loop {
            let oldest = self.state.lock().ready.pop_front()?;
            if let Some(spare) = oldest.if_alive() {
                return Some(spare);
            }
        }
    }

    /// Keeps a worker that was not needed after all. If there are enough spares, the worker is killed.
    pub fn offer(&self, worker: IdleWorker<W>) {
        let mut state = self.state.lock();
        if state.ready.len() + state.starting < self.wanted {
            state.ready.push_back(worker);
        }
    }

    /// Says how many spares are missing, and counts those as starting. Each must be reported to
    /// [`finish_start`](Self::finish_start).
    pub fn begin_starts(&self) -> usize {
        let mut state = self.state.lock();
        let missing = self.wanted.saturating_sub(state.ready.len() + state.starting);
        state.starting += missing;
        missing
    }

    /// `spare` is none if its start failed.
    pub fn finish_start(&self, spare: Option<IdleWorker<W>>) {
        let mut state = self.state.lock();
        state.starting -= 1;
        state.ready.extend(spare);
    }

    /// Kills the spares that are ready.
    pub fn clear(&self) {
        self.state.lock().ready.clear();
    }
}
