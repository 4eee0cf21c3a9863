//! The life of one branch, handoffs included, as a pure function with no I/O and no clock.
//!
//! ```text
//! Cold ─start─> Warming ─ready─> Serving ─idle or stop─> Stopping ─ended─> Reclaiming ─> Cold
//!                  ^                                                           │
//!                  └──────────────── someone waits, or a handoff ──────────────┘
//! ```
//!
//! [`step`] gives the next [`State`], and the [`Effect`]s to run. Time arrives as an [`Event`]. `warming`, `serving` and
//! `stopping` have the steps from those states, and `writer` has what a writer's reports mean for a handoff.

mod effect;
mod event;
#[cfg(test)]
mod explore;
mod serving;
mod state;
mod stopping;
#[cfg(test)]
mod tests;
mod warming;
mod writer;

pub(crate) use self::effect::Effect;
pub(crate) use self::event::{Event, Observation, Seen};
use self::event::{of_a_warm, of_a_writer};
pub use self::state::StopMode;
pub(crate) use self::state::{Demand, Halt, State};
use self::state::{Reclaiming, Warm, Warming, Writer};
use crate::admission::Usage;
use crate::status::LifecycleState;

/// The state after `event`, and what to do about it.
pub(crate) fn step(state: &State, event: Event) -> (State, Vec<Effect>) {
    let mut actions = Vec::new();
    let next = match state.clone() {
        State::Cold => cold(event, &mut actions),
        State::Warming(warming) => warming::step(warming, event, &mut actions),
        State::Serving(serving) => serving::step(serving, event, &mut actions),
        State::Stopping(stopping) => stopping::step(stopping, event, &mut actions),
        State::Reclaiming(reclaiming) => stopping::reclaiming(reclaiming, event, &mut actions),
    };
    // The change is shown before anything else is done. So whoever is answered sees the same state in status, and a
    // delete knows of a launch before that can take the lease.
    let mut effects = if next == *state { Vec::new() } else { show_change(state, &next) };
    effects.append(&mut actions);
    (next, effects)
}

fn cold(event: Event, effects: &mut Vec<Effect>) -> State {
    match event {
        Event::Start(demand) => warming::enqueue(Warming::new(demand, None), effects),
        Event::Found { is_own } => serving::begin(Writer::new(is_own, None), effects),
        // The last actor's writer may still run, so this actor starts as if that writer had just ended.
        Event::Restarted(cause) => {
            effects.extend([Effect::RecordFailure(cause.clone()), Effect::Reclaim { shrink: false }]);
            State::Reclaiming(Reclaiming {
                next: None,
                promotion: None,
                woken_by: None,
                failure: Some(cause),
            })
        }
        Event::Stop(_) | Event::Abandoned | Event::Move => retire(effects),
        Event::Evict | Event::Reclaimed | of_a_warm!() | of_a_writer!() => State::Cold,
    }
}

fn retire(effects: &mut Vec<Effect>) -> State {
    effects.extend([Effect::AnswerStops(LifecycleState::Cold), Effect::Retire]);
    State::Cold
}

/// The effects that follow from the two states alone.
fn show_change(before: &State, after: &State) -> Vec<Effect> {
    let mut effects = Vec::new();
    match (before.writer(), after.writer()) {
        (None, Some(writer)) => effects.push(Effect::AttachWriter { is_own: writer.is_own }),
        (Some(_), None) => effects.push(Effect::DetachWriter),
        (None, None) | (Some(_), Some(_)) => {}
    }
    effects.push(Effect::Show);

    let from = before.lifecycle();
    let to = after.lifecycle();
    if before.may_have_room() && !after.may_have_room() {
        effects.push(Effect::LeaveRoom);
    } else if from != to {
        effects.extend(usage_in(to).map(Effect::SetUsage));
    }
    if from == to {
        return effects;
    }
    // The machine goes straight from a stop to the next wake, but subscribers see Cold in between.
    if to == LifecycleState::Cold || (from == LifecycleState::Stopping && to == LifecycleState::Warming) {
        effects.push(Effect::AnnounceCold(before.failure().cloned()));
    }
    if to != LifecycleState::Cold {
        let ends_wake = from == LifecycleState::Warming && before.is_launching();
        effects.push(Effect::Announce { state: to, ends_wake });
    }
    effects
}

fn usage_in(state: LifecycleState) -> Option<Usage> {
    match state {
        LifecycleState::Active => Some(Usage::Busy),
        LifecycleState::Idle => Some(Usage::Idle),
        LifecycleState::Stopping => Some(Usage::Stopping),
        LifecycleState::Cold | LifecycleState::Warming => None,
    }
}

impl State {
    /// A branch has a room from its admission to the end of its own writer, and through a handoff. One that wakes again
    /// queues again.
    fn may_have_room(&self) -> bool {
        match self {
            Self::Cold => false,
            Self::Warming(Warming { step: Warm::Queued, promotion, .. }) => promotion.is_some(),
            Self::Warming(Warming { step, .. }) => *step != Warm::AwaitingLease,
            Self::Serving(_) | Self::Stopping(_) => self.writer().is_some_and(|writer| writer.is_own),
            Self::Reclaiming(_) => true,
        }
    }
}
