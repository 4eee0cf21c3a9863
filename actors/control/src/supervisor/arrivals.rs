//! The starts that wait for their branch's actor to be spawned. In a herd, that is most of the queue.

use dormouse_core::BranchRef;
use dormouse_core::tally::Tally;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::admission::Admission;

/// How many actors are spawned at once. Thousands would fill the runtime's queue, ahead of running databases.
const MAX_SPAWNS: usize = 16;

pub(super) struct Arrivals {
    turns: Semaphore,
    /// How many callers wait for each branch.
    waiting: Mutex<Tally<BranchRef>>,
}

/// Counts its branch in the queue's depth until it is dropped.
pub(super) struct Arrival<'a> {
    arrivals: &'a Arrivals,
    admission: &'a Admission,
    target: &'a BranchRef,
}

impl Arrivals {
    pub fn new() -> Self {
        Self { turns: Semaphore::new(MAX_SPAWNS), waiting: Mutex::default() }
    }

    pub fn arrive<'a>(&'a self, admission: &'a Admission, target: &'a BranchRef) -> Arrival<'a> {
        let mut waiting = self.waiting.lock();
        waiting.add(target.clone());
        admission.set_arriving(waiting.keys());
        Arrival { arrivals: self, admission, target }
    }
}

impl<'a> Arrival<'a> {
    pub async fn turn(&self) -> SemaphorePermit<'a> {
        self.arrivals.turns.acquire().await.expect("it is never closed")
    }
}

impl Drop for Arrival<'_> {
    fn drop(&mut self) {
        let mut waiting = self.arrivals.waiting.lock();
        waiting.remove(self.target);
        self.admission.set_arriving(waiting.keys());
    }
}
