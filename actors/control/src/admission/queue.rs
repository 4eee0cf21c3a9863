//! Where a wake queues: who has a slot, who waits for one, and when each may start.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use dormouse_core::{Error, ErrorCode, Result};
use ractor::RpcReplyPort;
use tokio::time::Instant;

/// Warms that start together need the CPU together, at each round trip, and running databases wait behind
/// them. So those of a burst start this far apart, and each passes its place on to the next in its slot.
const STAGGER: Duration = Duration::from_micros(250);
/// With very many slots they start closer, so that all are filled in this time.
const MAX_RAMP: Duration = Duration::from_millis(40);
/// How far ahead of its place a warm may start, so that a few at once are not held.
const LEEWAY: Duration = Duration::from_millis(3);

/// Says when a warm may start, or why it may not.
pub(super) type Reply = RpcReplyPort<Result<Instant>>;

/// Who goes first. Within one of these it is first come, first served.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Priority {
    /// A promotion, for which a running database's clients are frozen.
    Handoff,
    /// A client waits.
    Client,
    /// Nobody waits: a pre-warm, or a candidate.
    Background,
}

/// A caller's number has its priority in the bits above these, so that numbers sort in the order of service.
const SEQUENCE_BITS: u32 = 62;

impl Priority {
    /// The lowest number of its callers.
    pub(super) const fn first_number(self) -> u64 {
        (self as u64) << SEQUENCE_BITS
    }

    /// That of the caller with this number.
    pub(super) fn of(number: u64) -> Self {
        match number >> SEQUENCE_BITS {
            0 => Self::Handoff,
            1 => Self::Client,
            _ => Self::Background,
        }
    }
}

/// The slots and the queue for them. Callers go by their numbers.
pub(super) struct WarmQueue {
    slots: usize,
    queue_limit: usize,
    admitted: BTreeSet<u64>,
    waiting: BTreeMap<u64, Reply>,
    /// The holders that may be pre-empted. One with no port has been, and is about to leave.
    preemptible: BTreeMap<u64, Option<RpcReplyPort<()>>>,
    /// For each priority, when the last warm that found a slot free was to start.
    staggered_to: [Instant; 3],
}

impl WarmQueue {
    pub fn new(slots: usize, queue_limit: usize) -> Self {
        Self {
            slots,
            queue_limit,
            admitted: BTreeSet::new(),
            waiting: BTreeMap::new(),
            preemptible: BTreeMap::new(),
            staggered_to: [Instant::now(); 3],
        }
    }

    pub fn depth(&self) -> usize {
        self.waiting.len()
    }

    pub fn slots_in_use(&self) -> usize {
        self.admitted.len()
    }

    /// Queues a caller, and admits it if a slot is free. In a full queue, the last in line is refused.
    pub fn enter(&mut self, number: u64, reply: Reply, now: Instant) {
        self.waiting.insert(number, reply);
        if self.admitted.len() < self.slots {
            let start_at = self.stagger(number, now);
            return self.admit(start_at);
        }
        if self.waiting.len() > self.queue_limit
            && let Some((_, last)) = self.waiting.pop_last()
        {
            let message = format!(
                "{} branches are already waiting to wake; try again shortly, or raise max_concurrent_warms",
                self.waiting.len()
            );
            let _ = last.send(Err(Error::new(ErrorCode::Overloaded, message)));
        }
    }

    /// Counts a slot that an earlier actor gave.
    pub fn occupy(&mut self, number: u64) {
        self.admitted.insert(number);
    }

    fn stagger(&mut self, number: u64, now: Instant) -> Instant {
        let gap = STAGGER.min(MAX_RAMP.div_f64(self.slots as f64));
        let last = &mut self.staggered_to[Priority::of(number) as usize];
        *last = (*last + gap).clamp(now, now + MAX_RAMP);
        last.checked_sub(LEEWAY).unwrap_or(now)
    }

    pub fn allow_preemption(&mut self, number: u64, preempted: RpcReplyPort<()>) {
        if self.admitted.contains(&number) {
            self.preemptible.insert(number, Some(preempted));
        }
    }

    pub fn forbid_preemption(&mut self, number: u64) {
        self.preemptible.remove(&number);
    }

    pub fn leave(&mut self, number: u64) {
        self.waiting.remove(&number);
        self.admitted.remove(&number);
        self.preemptible.remove(&number);
    }

    /// Gives each free slot to the next in line, who is to start at `start_at`.
    pub fn admit(&mut self, start_at: Instant) {
        while self.admitted.len() < self.slots
            && let Some((number, reply)) = self.waiting.pop_first()
        {
            if reply.send(Ok(start_at)).is_ok() {
                self.admitted.insert(number);
            }
        }
    }

    /// Tells one pre-emptible holder to leave for each waiter that is not in the background, the youngest first.
    pub fn preempt(&mut self) {
        let urgent = self.waiting.range(..Priority::Background.first_number());
        let wanted = urgent.take(self.preemptible.len()).count();
        let leaving = self.preemptible.values().filter(|port| port.is_none()).count();
        let youngest_first = self.preemptible.values_mut().rev().filter_map(Option::take);
        for port in youngest_first.take(wanted.saturating_sub(leaving)) {
            let _ = port.send(());
        }
    }
}
