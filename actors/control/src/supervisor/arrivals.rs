//! The starts that wait for their branch's actor to be spawned. In a herd, that is most of the queue.

use std::collections::HashMap;

use dormouse_core::BranchRef;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::admission::Admission;

/// How many actors are spawned at once. Thousands would fill the runtime's queue, ahead of running databases.
const MAX_SPAWNS: usize = 16;

pub(super) struct Arrivals {
    turns: Semaphore,
    /// How many callers wait for each branch.
    waiting: Mutex<HashMap<BranchRef, usize>>,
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
        *waiting.entry(target.clone()).or_default() += 1;
        admission.set_arriving(waiting.len());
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
        let callers = waiting.get_mut(self.target).expect("it was counted");
        *callers -= 1;
        if *callers == 0 {
            waiting.remove(self.target);
        }
        if waiting.is_empty() {
            // A herd's memory goes back.
            waiting.shrink_to(MAX_SPAWNS);
        }
        self.admission.set_arriving(waiting.len());
    }
}
