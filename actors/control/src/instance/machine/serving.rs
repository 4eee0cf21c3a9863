//! The steps of a branch whose writer is not stopping.

use super::effect::Effect;
use super::event::{Event, Observation, Seen, of_a_warm};
use super::state::{Demand, Serve, Serving, State, Stop, Stopping, Writer};
use super::stopping;
use crate::admission::Usage;

/// A writer's use is unknown until it reports, and unknown is not idle.
pub(super) fn begin(writer: Writer, effects: &mut Vec<Effect>) -> State {
    if writer.is_own {
        effects.push(Effect::TakeRoom);
    }
    effects.push(Effect::Watch);
    State::Serving(Serving { step: Serve::Active, writer })
}

pub(super) fn step(serving: Serving, event: Event, effects: &mut Vec<Effect>) -> State {
    let Serving { mut step, mut writer } = serving;
    match (step, event) {
        (Serve::Active | Serve::Idle { .. }, Event::Start(_)) => {
            step = Serve::Active;
            effects.extend([Effect::CancelTimer, Effect::Serve { ends_wake: false }]);
        }
        (Serve::Frozen(waiting), Event::Start(demand)) => step = Serve::Frozen(Some(demand.after(waiting))),
        (Serve::Frozen(_), Event::Abandoned) => step = Serve::Frozen(None),
        (_, Event::Stop(halt)) => {
            effects.push(Effect::CancelTimer);
            return stopping::drain(writer, step.waiting(), halt, effects);
        }
        (Serve::Idle { uses }, Event::IdleTimeout | Event::Evict) => {
            effects.extend([Effect::CancelTimer, Effect::StopIfIdle { uses }]);
            return State::Stopping(Stopping { step: Stop::IfIdle, writer, next: None, is_asked: false });
        }
        (_, Event::Reported(observation)) => return reported(step, writer, observation, effects),
        (_, Event::Move) => writer.set_must_move(true, effects),
        (_, Event::MoveLapsed) => writer.set_must_move(false, effects),
        (_, Event::Handoff(event)) => writer.handoff_stepped(event, effects),
        (
            _,
            Event::Abandoned
            | Event::IdleTimeout
            | Event::Evict
            | Event::Found { .. }
            | Event::Restarted(_)
            | Event::Reclaimed
            | of_a_warm!(),
        ) => {}
    }
    State::Serving(Serving { step, writer })
}

fn reported(step: Serve, mut writer: Writer, observation: Observation, effects: &mut Vec<Effect>) -> State {
    let next = step.waiting();
    let stop = match observation.seen {
        Seen::Busy | Seen::Quiet { .. } | Seen::Frozen => {
            writer.observe(&observation, false, effects);
            return follow(Some(step), next, writer, &observation.seen, effects);
        }
        Seen::Draining => Stop::Draining,
        Seen::Closing | Seen::Ended(_) => Stop::Closing,
    };
    effects.push(Effect::CancelTimer);
    stopping::reported(Stopping { step: stop, writer, next, is_asked: false }, observation, effects)
}

/// Follows a writer that is open or frozen. `before` is none if the branch was stopping.
pub(super) fn follow(
    before: Option<Serve>,
    waiting: Option<Demand>,
    writer: Writer,
    seen: &Seen,
    effects: &mut Vec<Effect>,
) -> State {
    let step = match *seen {
        Seen::Frozen => Serve::Frozen(waiting),
        Seen::Quiet { uses } if waiting.is_none() => Serve::Idle { uses },
        _ => Serve::Active,
    };
    match step {
        _ if before == Some(step) => {}
        // Its usage is set even if it was idle before, since a brief use puts it last in line for eviction.
        Serve::Idle { .. } => effects.extend([Effect::SetUsage(Usage::Idle), Effect::SetIdleTimer]),
        Serve::Active if waiting.is_some() => effects.push(Effect::Serve { ends_wake: false }),
        Serve::Active | Serve::Frozen(_) => effects.push(Effect::CancelTimer),
    }
    State::Serving(Serving { step, writer })
}

impl Serve {
    fn waiting(self) -> Option<Demand> {
        match self {
            Self::Frozen(waiting) => waiting,
            Self::Active | Self::Idle { .. } => None,
        }
    }
}
