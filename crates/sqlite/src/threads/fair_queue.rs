//! A fixed number of permits, given to each waiting database in turn, and within it to each waiting branch.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use dormouse_core::tally::Tally;
use dormouse_core::{BranchRef, DatabaseName};
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::oneshot;

/// Who may have a permit that is free.
#[derive(Clone, Copy)]
pub(super) enum Sharing {
    /// These are kept for long. So a database gets no more than it leaves free, and a branch no more than `per_branch`.
    Threads { per_branch: usize },
    /// These come back soon, so anyone may. One that is kept for longer than `overdue_after` no longer counts.
    Turns { overdue_after: Duration },
}

pub(super) struct FairQueue {
    capacity: usize,
    sharing: Sharing,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// When each permit that is out was given.
    given: Vec<Instant>,
    by_database: Tally<DatabaseName>,
    by_branch: Tally<BranchRef>,
    /// The next to be served first, at both levels.
    waiting: VecDeque<WaitingDatabase>,
}

struct WaitingDatabase {
    name: DatabaseName,
    branches: VecDeque<WaitingBranch>,
}

struct WaitingBranch {
    target: BranchRef,
    waiters: VecDeque<oneshot::Sender<Permit>>,
}

/// Dropping it passes it on.
pub(crate) struct Permit {
    queue: Arc<FairQueue>,
    owner: BranchRef,
    given: Instant,
    /// How many its database had once it was given, with this one.
    pub(super) of_database: usize,
}

impl FairQueue {
    pub fn new(capacity: usize, sharing: Sharing) -> Arc<Self> {
        Arc::new(Self { capacity, sharing, state: Mutex::default() })
    }

    /// A permit, if `owner` may have one now.
    pub fn try_acquire(self: &Arc<Self>, owner: &BranchRef) -> Option<Permit> {
        let mut state = self.state.lock();
        // This passes nobody: a thread that a waiter may have is given to it as soon as it is free.
        self.may_have(&state, owner).then(|| self.give(&mut state, owner))
    }

    pub async fn acquire(self: &Arc<Self>, owner: &BranchRef) -> Permit {
        let permit = {
            let mut state = self.state.lock();
            if state.waiting.is_empty() && self.may_have(&state, owner) {
                return self.give(&mut state, owner);
            }
            let (waiter, permit) = oneshot::channel();
            state.enqueue(owner, waiter);
            self.serve(state);
            permit
        };
        permit.await.expect("a waiter is kept until it is served")
    }

    /// Gives away the permits that have become overdue.
    pub fn pass_overdue(self: &Arc<Self>) {
        self.serve(self.state.lock());
    }

    fn free(&self, state: &State) -> usize {
        let counted = match self.sharing {
            Sharing::Threads { .. } => state.given.len(),
            Sharing::Turns { overdue_after } => {
                state.given.iter().filter(|given| given.elapsed() < overdue_after).count()
            }
        };
        self.capacity.saturating_sub(counted)
    }

    fn may_have(&self, state: &State, owner: &BranchRef) -> bool {
        let free = self.free(state);
        match self.sharing {
            Sharing::Threads { per_branch } => {
                state.by_database.get(&owner.db) < free && state.by_branch.get(owner) < per_branch
            }
            Sharing::Turns { .. } => free > 0,
        }
    }

    fn give(self: &Arc<Self>, state: &mut State, owner: &BranchRef) -> Permit {
        let given = Instant::now();
        state.given.push(given);
        state.by_branch.add(owner.clone());
        let of_database = state.by_database.add(owner.db.clone());
        Permit { queue: self.clone(), owner: owner.clone(), given, of_database }
    }

    /// Gives a permit to every waiter who may have one.
    fn serve(self: &Arc<Self>, mut state: MutexGuard<'_, State>) {
        let mut served = Vec::new();
        while let Some((owner, waiter)) = self.next_waiter(&mut state) {
            if !waiter.is_closed() {
                served.push((waiter, self.give(&mut state, &owner)));
            }
        }
        // A permit whose waiter has just left is dropped here, and that takes the lock.
        drop(state);
        for (waiter, permit) in served {
            drop(waiter.send(permit));
        }
    }

    /// Takes the first waiter who may have a permit, and sends its branch and its database to the back.
    fn next_waiter(&self, state: &mut State) -> Option<(BranchRef, oneshot::Sender<Permit>)> {
        if state.waiting.is_empty() || self.free(state) == 0 {
            return None;
        }
        let (database_index, branch_index) =
            state.waiting.iter().enumerate().find_map(|(index, database)| {
                Some((
                    index,
                    database.branches.iter().position(|branch| self.may_have(state, &branch.target))?,
                ))
            })?;
        let mut database = state.waiting.remove(database_index)?;
        let mut branch = database.branches.remove(branch_index)?;
        let next = (branch.target.clone(), branch.waiters.pop_front()?);
        if !branch.waiters.is_empty() {
            database.branches.push_back(branch);
        }
        if !database.branches.is_empty() {
            state.waiting.push_back(database);
        }
        Some(next)
    }
}

impl State {
    fn enqueue(&mut self, owner: &BranchRef, waiter: oneshot::Sender<Permit>) {
        let index = self.waiting.iter().position(|database| database.name == owner.db).unwrap_or_else(|| {
            self.waiting.push_back(WaitingDatabase { name: owner.db.clone(), branches: VecDeque::new() });
            self.waiting.len() - 1
        });
        let branches = &mut self.waiting[index].branches;
        match branches.iter_mut().find(|branch| branch.target == *owner) {
            Some(branch) => branch.waiters.push_back(waiter),
            None => branches.push_back(WaitingBranch { target: owner.clone(), waiters: [waiter].into() }),
        }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut state = self.queue.state.lock();
        let index = state.given.iter().position(|given| *given == self.given).expect("it was given");
        state.given.swap_remove(index);
        state.by_database.remove(&self.owner.db);
        state.by_branch.remove(&self.owner);
        self.queue.serve(state);
    }
}

#[cfg(test)]
mod tests {
    use futures::stream::FuturesUnordered;
    use futures::{FutureExt, StreamExt};

    use super::*;

    fn target(text: &str) -> BranchRef {
        text.parse().unwrap()
    }

    #[test]
    fn turns_go_round_the_databases_and_then_round_their_branches() {
        let queue = FairQueue::new(1, Sharing::Turns { overdue_after: Duration::MAX });
        let first = queue.try_acquire(&target("other")).unwrap();
        let owners = ["a/x", "a/x", "a/x", "a/y", "a/z", "b/x", "b/x"].map(target);
        let mut waiters: FuturesUnordered<_> = owners.iter().map(|owner| queue.acquire(owner)).collect();
        assert!(waiters.next().now_or_never().is_none());
        drop(first);
        let order =
            std::iter::from_fn(|| waiters.next().now_or_never()?.map(|permit| permit.owner.to_string()));
        assert_eq!(order.collect::<Vec<_>>(), ["a/x", "b/x", "a/y", "b/x", "a/z", "a/x", "a/x"]);
    }

    #[test]
    fn a_database_gets_half_of_the_threads_however_many_branches_it_has() {
        let queue = FairQueue::new(64, Sharing::Threads { per_branch: 8 });
        let take_all =
            |owner: String| Vec::from_iter(std::iter::from_fn(|| queue.try_acquire(&target(&owner))));
        let held: Vec<_> = (0..6).map(|branch| take_all(format!("a/b{branch}"))).collect();
        assert_eq!(held.iter().map(Vec::len).collect::<Vec<_>>(), [8, 8, 8, 8, 0, 0]);
        assert_eq!(take_all("neighbour".into()).len(), 8);
    }

    #[test]
    fn an_overdue_turn_keeps_nobody_waiting() {
        let queue = FairQueue::new(1, Sharing::Turns { overdue_after: Duration::ZERO });
        let _stuck = queue.try_acquire(&target("a")).unwrap();
        assert!(queue.acquire(&target("b")).now_or_never().is_some());
    }
}
