//! The cap on how many branches are awake on one host.

use std::collections::BTreeMap;
use std::sync::Arc;

use dormouse_core::{Error, ErrorCode, Result};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::queue::Priority;

/// Asks the holder of a permit to stop. It is called under the lock, so it must only send a message.
pub(crate) type Evict = Box<dyn Fn() + Send + Sync>;

/// A permit for each awake branch. With none free, a client has the longest idle branch stopped, and waits for
/// that branch's permit.
pub(crate) struct Capacity {
    limit: usize,
    queue_limit: usize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Counts changes. It numbers the permits, and orders the times at which they became idle.
    ticks: u64,
    /// By the number of their permits.
    holders: BTreeMap<u64, Holder>,
    queue: BTreeMap<(Priority, u64), Queued>,
    /// The numbers of the idle holders, by the tick at which they became so.
    idle: BTreeMap<u64, u64>,
    /// How many holders are stopping.
    stopping: usize,
}

struct Holder {
    evict: Evict,
    usage: Usage,
    /// The tick at which `usage` was set.
    since: u64,
}

struct Queued {
    evict: Evict,
    granted: oneshot::Sender<()>,
}

/// What the holder of a permit is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Usage {
    Busy,
    Idle,
    Stopping,
}

/// A place in the queue, and then the right to be awake. Dropping it gives up either.
pub(crate) struct InstancePermit {
    capacity: Arc<Capacity>,
    priority: Priority,
    number: u64,
}

impl Capacity {
    pub fn new(limit: usize, queue_limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, queue_limit, state: Mutex::default() })
    }

    /// Joins the queue now. A pre-warm stops nobody, and counts as idle from the start.
    pub fn enter(
        self: &Arc<Self>,
        priority: Priority,
        evict: Evict,
    ) -> impl Future<Output = Result<InstancePermit>> + Send + use<> {
        let (granted, turn) = oneshot::channel();
        let number = self.change(|state| {
            state.queue.insert((priority, state.ticks), Queued { evict, granted });
            state.ticks
        });
        // A second change, so that the queue is measured after a free permit has been granted.
        self.change(|state| {
            if state.queue.len() > self.queue_limit {
                state.queue.pop_last();
            }
        });
        let permit = InstancePermit { capacity: self.clone(), priority, number };
        async move {
            let message =
                "too many branches wait for one to sleep; try again shortly, or raise max_instances";
            turn.await.map(|()| permit).map_err(|_| Error::new(ErrorCode::Overloaded, message))
        }
    }

    /// Whether a client that entered now would have another branch stopped.
    pub fn would_evict(&self) -> bool {
        let state = self.state.lock();
        state.holders.len() >= self.limit && !state.idle.is_empty()
    }

    /// A permit for a writer that runs already, even over the limit.
    pub fn force_enter(self: &Arc<Self>, evict: Evict) -> InstancePermit {
        let number = self.change(|state| {
            state.add_holder(state.ticks, evict);
            state.ticks
        });
        InstancePermit { capacity: self.clone(), priority: Priority::Client, number }
    }

    /// Changes the state, and then grants and evicts as that calls for.
    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        state.ticks += 1;
        let changed = change(&mut state);
        state.grant(self.limit);
        state.evict_idle(self.limit);
        changed
    }
}

impl State {
    fn add_holder(&mut self, number: u64, evict: Evict) {
        self.holders.insert(number, Holder { evict, usage: Usage::Busy, since: self.ticks });
    }

    /// Gives each free permit to the next in line.
    fn grant(&mut self, limit: usize) {
        while self.holders.len() < limit
            && let Some(((priority, number), Queued { evict, granted })) = self.queue.pop_first()
        {
            self.add_holder(number, evict);
            if priority == Priority::Background {
                self.set_usage(number, Usage::Idle);
            }
            // If the waiter's future has gone, its permit is about to be dropped too.
            let _ = granted.send(());
        }
    }

    /// Evicts the longest idle holders, until a permit is coming free for each waiter that is not in the background.
    fn evict_idle(&mut self, limit: usize) {
        let over_limit = self.holders.len().saturating_sub(limit);
        loop {
            let coming_free = self.stopping.saturating_sub(over_limit);
            let mut urgent = self.queue.range(..(Priority::Background, 0));
            if urgent.nth(coming_free).is_none() {
                return;
            }
            let Some((_, &longest_idle)) = self.idle.first_key_value() else { return };
            self.set_usage(longest_idle, Usage::Stopping);
            (self.holders[&longest_idle].evict)();
        }
    }

    fn set_usage(&mut self, number: u64, usage: Usage) {
        let Some(holder) = self.holders.get_mut(&number) else { return };
        self.ticks += 1;
        match holder.usage {
            Usage::Idle => {
                self.idle.remove(&holder.since);
            }
            Usage::Stopping => self.stopping -= 1,
            Usage::Busy => {}
        }
        holder.usage = usage;
        holder.since = self.ticks;
        match usage {
            Usage::Idle => {
                self.idle.insert(holder.since, number);
            }
            Usage::Stopping => self.stopping += 1,
            Usage::Busy => {}
        }
    }
}

impl InstancePermit {
    pub fn set_usage(&self, usage: Usage) {
        self.capacity.change(|state| state.set_usage(self.number, usage));
    }
}

impl Drop for InstancePermit {
    fn drop(&mut self) {
        self.capacity.change(|state| {
            // Busy is the one usage that is counted nowhere.
            state.set_usage(self.number, Usage::Busy);
            state.holders.remove(&self.number);
            state.queue.remove(&(self.priority, self.number));
        });
    }
}
