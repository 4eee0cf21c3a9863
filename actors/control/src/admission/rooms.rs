//! The cap on how many branches are awake on one host. Each has a room.

use std::collections::BTreeMap;
use std::sync::Arc;

use dormouse_core::{Error, ErrorCode};

use super::queue::{Priority, Reply};

/// Asks the holder of a room to stop. It must only send a message.
pub(crate) type Evict = Arc<dyn Fn() + Send + Sync>;

/// What the holder of a room is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Usage {
    Busy,
    Idle,
    Stopping,
}

impl Usage {
    /// That of a branch which has just got its room. A pre-warm may be evicted from the start.
    pub(super) fn at_first(priority: Priority) -> Self {
        if priority == Priority::Background { Self::Idle } else { Self::Busy }
    }
}

/// With no room free, a client has the longest idle branch stopped, and waits for that branch's room. Callers go by their
/// numbers.
pub(super) struct Rooms {
    limit: usize,
    queue_limit: usize,
    holders: BTreeMap<u64, Holder>,
    waiting: BTreeMap<u64, (Evict, Reply)>,
    /// Counts changes of usage, to order the times at which holders became idle.
    ticks: u64,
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

impl Rooms {
    pub fn new(limit: usize, queue_limit: usize) -> Self {
        Self {
            limit,
            queue_limit,
            holders: BTreeMap::new(),
            waiting: BTreeMap::new(),
            ticks: 0,
            idle: BTreeMap::new(),
            stopping: 0,
        }
    }

    pub fn depth(&self) -> usize {
        self.waiting.len()
    }

    /// Queues a caller. In a full queue, the last in line is refused.
    pub fn enter(&mut self, number: u64, evict: Evict, reply: Reply) {
        self.waiting.insert(number, (evict, reply));
        if self.is_full()
            && self.waiting.len() > self.queue_limit
            && let Some((_, (_, last))) = self.waiting.pop_last()
        {
            let message =
                "too many branches wait for one to sleep; try again shortly, or raise max_instances";
            let _ = last.send(Err(Error::new(ErrorCode::Overloaded, message)));
        }
    }

    /// Whether a client that entered now would have another branch stopped.
    pub fn would_evict(&self) -> bool {
        self.is_full() && !self.idle.is_empty()
    }

    /// Gives a room, even over the limit.
    pub fn occupy(&mut self, number: u64, evict: Evict, usage: Usage) {
        self.holders.insert(number, Holder { evict, usage: Usage::Busy, since: self.ticks });
        self.set_usage(number, usage);
    }

    /// Gives a free room to the next in line, who still needs a slot.
    pub fn grant(&mut self) -> Option<(u64, Reply)> {
        if self.is_full() {
            return None;
        }
        let (number, (evict, reply)) = self.waiting.pop_first()?;
        self.occupy(number, evict, Usage::at_first(Priority::of(number)));
        Some((number, reply))
    }

    pub fn leave_queue(&mut self, number: u64) {
        self.waiting.remove(&number);
    }

    /// Gives up the room, or the place in the queue.
    pub fn leave(&mut self, number: u64) {
        // Busy is the one usage that is counted nowhere.
        self.set_usage(number, Usage::Busy);
        self.holders.remove(&number);
        self.waiting.remove(&number);
    }

    /// Evicts the longest idle holders, until a room is coming free for each waiter that is not in the background.
    pub fn evict_idle(&mut self) {
        while self.is_short()
            && let Some((_, &longest_idle)) = self.idle.first_key_value()
        {
            self.set_usage(longest_idle, Usage::Stopping);
            (self.holders[&longest_idle].evict)();
        }
    }

    /// Whether a client waits for whom no room is coming free.
    pub fn is_short(&self) -> bool {
        let over_limit = self.holders.len().saturating_sub(self.limit);
        let coming_free = self.stopping.saturating_sub(over_limit);
        self.waiting.range(..Priority::Background.first_number()).nth(coming_free).is_some()
    }

    pub fn set_usage(&mut self, number: u64, usage: Usage) {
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

    fn is_full(&self) -> bool {
        self.holders.len() >= self.limit
    }
}
