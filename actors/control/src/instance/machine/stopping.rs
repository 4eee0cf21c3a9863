//! The steps of a branch that is on its way down, whether to Cold or to its next writer.

use dormouse_writer::Exit;

use super::effect::Effect;
use super::event::{Event, Observation, Seen, of_a_warm, of_a_writer};
use super::state::{Demand, Halt, Reclaiming, State, Stop, Stopping, Warming, Writer};
use super::{retire, serving, warming};
use crate::admission::Priority;
use crate::handoff;
use crate::status::LifecycleState;

/// Asks the writer to stop, for a caller.
pub(super) fn drain(writer: Writer, next: Option<Demand>, halt: Halt, effects: &mut Vec<Effect>) -> State {
    effects.push(Effect::Drain(halt));
    let step = if halt == Halt::Gentle { Stop::Draining } else { Stop::Closing };
    State::Stopping(Stopping { step, writer, next, is_asked: true })
}

pub(super) fn step(mut stopping: Stopping, event: Event, effects: &mut Vec<Effect>) -> State {
    match (stopping.step, event) {
        (step, Event::Start(demand)) => {
            stopping.next = Some(demand.after(stopping.next));
            if step == Stop::Draining {
                stopping.step = Stop::Resuming;
                effects.push(Effect::Resume);
            }
        }
        (_, Event::Abandoned) => stopping.next = None,
        (Stop::Closing, Event::Stop(_)) => stopping.is_asked = true,
        (Stop::IfIdle | Stop::Draining | Stop::Resuming, Event::Stop(halt)) => {
            return drain(stopping.writer, stopping.next, halt, effects);
        }
        (_, Event::Reported(observation)) => return reported(stopping, observation, effects),
        (_, Event::Move) => stopping.writer.set_must_move(true, effects),
        (_, Event::MoveLapsed) => stopping.writer.set_must_move(false, effects),
        (_, Event::Handoff(event)) => stopping.writer.handoff_stepped(event, effects),
        (
            _,
            Event::IdleTimeout
            | Event::Evict
            | Event::Found { .. }
            | Event::Restarted(_)
            | Event::Reclaimed
            | of_a_warm!(),
        ) => {}
    }
    State::Stopping(stopping)
}

pub(super) fn reported(mut stopping: Stopping, observation: Observation, effects: &mut Vec<Effect>) -> State {
    stopping.writer.observe(&observation, stopping.is_asked, effects);
    match (stopping.step, &observation.seen) {
        (_, Seen::Ended(exit)) => return ended(stopping, exit, &observation, effects),
        // The writer is open after all, perhaps for a start on another replica.
        (Stop::IfIdle | Stop::Draining | Stop::Resuming, Seen::Busy | Seen::Quiet { .. } | Seen::Frozen) => {
            let serving = serving::follow(None, stopping.next, stopping.writer, &observation.seen, effects);
            effects.push(Effect::AnswerStops(LifecycleState::Active));
            return serving;
        }
        (_, Seen::Closing) => stopping.step = Stop::Closing,
        (Stop::Closing, Seen::Busy | Seen::Quiet { .. } | Seen::Frozen) | (_, Seen::Draining) => {}
    }
    State::Stopping(stopping)
}

fn ended(stopping: Stopping, exit: &Exit, observation: &Observation, effects: &mut Vec<Effect>) -> State {
    let Stopping { writer, mut next, is_asked, .. } = stopping;
    let promotion = match writer.handoff {
        handoff::State::Promoting(attempt) => Some(attempt),
        _ => None,
    };
    let failure = match exit {
        Exit::Released => None,
        Exit::Failed(cause) => Some(cause.clone()),
    };
    effects.push(failure.clone().map_or(Effect::ForgetFailures, Effect::RecordFailure));

    // A handle outlasts a handoff and a crash, but not a stop.
    let keeps_holds = !is_asked && (observation.handed_over || failure.is_some());
    effects.push(if keeps_holds { Effect::KeepHolds } else { Effect::DropHolds });
    // After a handoff the next writer is wanted at once. After a crash it waits for the next start.
    if promotion.is_some() || (keeps_holds && observation.handed_over && observation.is_held) {
        let priority = if promotion.is_some() { Priority::Handoff } else { Priority::Client };
        let handoff = Demand { priority, cause: writer.woken_by, is_for_handoff: true };
        next = Some(next.map_or(handoff, |waiting| waiting.after(Some(handoff))));
    }
    // A branch that has gone to sleep has no load, so an autoscaled one wakes at its smallest.
    let has_slept = !keeps_holds && !is_asked && next.is_none();
    effects.push(Effect::Reclaim { shrink: has_slept && writer.is_autoscaled });
    State::Reclaiming(Reclaiming { next, promotion, woken_by: writer.woken_by, failure })
}

pub(super) fn reclaiming(mut reclaiming: Reclaiming, event: Event, effects: &mut Vec<Effect>) -> State {
    match event {
        Event::Start(demand) => reclaiming.next = Some(demand.after(reclaiming.next)),
        Event::Abandoned => reclaiming.next = reclaiming.next.filter(|demand| demand.is_for_handoff),
        Event::Reclaimed => {
            let Some(demand) = reclaiming.next else { return retire(effects) };
            effects.push(Effect::AnswerStops(LifecycleState::Cold));
            return warming::enqueue(Warming::new(demand, reclaiming.promotion), effects);
        }
        Event::Stop(_)
        | Event::Evict
        | Event::Move
        | Event::Found { .. }
        | Event::Restarted(_)
        | of_a_warm!()
        | of_a_writer!() => {}
    }
    State::Reclaiming(reclaiming)
}
