//! The steps of a branch that is on its way up.

use dormouse_core::{Error, ErrorCode};

use super::effect::Effect;
use super::event::{Event, of_a_warm, of_a_writer};
use super::state::{Demand, Halt, State, Warm, Warming, Writer};
use super::{retire, serving, stopping};
use crate::admission::Priority;
use crate::handoff;
use crate::instance::crash_backoff::is_failure;

pub(super) fn step(mut warming: Warming, event: Event, effects: &mut Vec<Effect>) -> State {
    let is_prewarm = warming.demand.priority == Priority::Background;
    let is_forced_to_stop = warming.then_stop >= Some(Halt::Force);
    match (warming.step.clone(), event) {
        (_, Event::Start(demand)) => return join(warming, demand, effects),
        (_, Event::Stop(halt)) => warming.then_stop = warming.then_stop.max(Some(halt)),
        (Warm::Queued | Warm::AwaitingLease, Event::Abandoned) if !warming.demand.is_for_handoff => {
            effects.push(Effect::EndWarm);
            return retire(effects);
        }
        (Warm::Queued, Event::Admitted) => {
            warming.step = Warm::Launching;
            effects.extend([Effect::SetWarmDeadline, Effect::Launch { is_preemptible: is_prewarm }]);
        }
        // A forced stop waits for one deadline, however long the launch could go on.
        (Warm::Launching, Event::Progressed) if !is_forced_to_stop => effects.push(Effect::SetWarmDeadline),
        (Warm::Launching, Event::WarmFailed(cause))
            if is_forced_to_stop && cause.code() == ErrorCode::WarmTimeout =>
        {
            let cause = Error::new(ErrorCode::Unavailable, "the branch was stopped while it woke; try again");
            fail(&mut warming, cause, false, effects);
        }
        (Warm::Launching, Event::LeaseHeld) => {
            warming.step = Warm::AwaitingLease;
            end_promotion(&mut warming, effects);
            effects.extend([Effect::CancelTimer, Effect::EndWarm, Effect::AwaitLease]);
        }
        (Warm::AwaitingLease, Event::LeaseFree) => return enqueue(warming, effects),
        (Warm::Launching, Event::Ready) => {
            let writer = Writer::new(true, warming.demand.cause);
            return serve(warming, writer, effects);
        }
        (Warm::Queued | Warm::AwaitingLease, Event::Found { is_own }) => {
            end_promotion(&mut warming, effects);
            return serve(warming, Writer::new(is_own, None), effects);
        }
        (Warm::Queued | Warm::Launching, Event::Preempted | Event::Evict) if is_prewarm => {
            let cause = Error::new(ErrorCode::Overloaded, "the pre-warm gave way to a client");
            fail(&mut warming, cause, true, effects);
        }
        (Warm::Queued | Warm::Launching | Warm::AwaitingLease, Event::WarmFailed(cause)) => {
            // After a candidate has failed, the next try is an ordinary wake.
            let is_to_retry = warming.promotion.is_some();
            fail(&mut warming, cause, is_to_retry, effects);
        }
        (Warm::Failed { cause, is_to_retry }, Event::Reclaimed) => {
            answer_failure(cause, is_to_retry, effects);
            return retire(effects);
        }
        // A launch that nobody waits for any more still ends as it would have.
        (
            _,
            Event::Abandoned
            | Event::Evict
            | Event::Move
            | Event::Found { .. }
            | Event::Restarted(_)
            | Event::Reclaimed
            | of_a_warm!()
            | of_a_writer!(),
        ) => {}
    }
    State::Warming(warming)
}

pub(super) fn enqueue(warming: Warming, effects: &mut Vec<Effect>) -> State {
    effects.push(Effect::Enqueue {
        priority: warming.demand.priority,
        is_promotion: warming.promotion.is_some(),
    });
    State::Warming(Warming { step: Warm::Queued, ..warming })
}

/// A start joins those who wait. If it is more urgent than they are, so is the warm from now on.
fn join(mut warming: Warming, demand: Demand, effects: &mut Vec<Effect>) -> State {
    let is_more_urgent = demand.priority < warming.demand.priority;
    warming.demand = demand.after(Some(warming.demand));
    match warming.step {
        Warm::Queued if is_more_urgent => return enqueue(warming, effects),
        Warm::Launching if is_more_urgent => effects.push(Effect::ForbidPreemption),
        Warm::Queued | Warm::Launching | Warm::AwaitingLease | Warm::Failed { .. } => {}
    }
    State::Warming(warming)
}

fn serve(warming: Warming, mut writer: Writer, effects: &mut Vec<Effect>) -> State {
    let ends_wake = warming.step == Warm::Launching && warming.promotion.is_none();
    effects.extend([Effect::CancelTimer, Effect::EndWarm]);
    if let Some(attempt) = warming.promotion {
        writer.handoff = handoff::State::Promoting(attempt);
        writer.step_handoff(handoff::Event::Promoted, effects);
    }
    let serving = serving::begin(writer.clone(), effects);
    effects.push(Effect::Serve { ends_wake });
    match warming.then_stop {
        Some(halt) => stopping::drain(writer, None, halt, effects),
        None => serving,
    }
}

fn fail(warming: &mut Warming, cause: Error, is_to_retry: bool, effects: &mut Vec<Effect>) {
    end_promotion(warming, effects);
    effects.extend([
        Effect::RecordFailure(cause.clone()),
        Effect::CancelTimer,
        Effect::EndWarm,
        Effect::Reclaim { shrink: false },
    ]);
    warming.step = Warm::Failed { cause, is_to_retry };
}

fn answer_failure(cause: Error, is_to_retry: bool, effects: &mut Vec<Effect>) {
    if is_to_retry {
        return effects.push(Effect::Retry);
    }
    if is_failure(&cause) {
        effects.push(Effect::CountFailedWake);
    }
    // The branch may have been created between the launch's look and a later start.
    effects.push(if cause.code() == ErrorCode::NotFound {
        Effect::FailEarlier(cause)
    } else {
        Effect::Fail(cause)
    });
}

fn end_promotion(warming: &mut Warming, effects: &mut Vec<Effect>) {
    if warming.promotion.take().is_some() {
        effects.push(Effect::Handoff(handoff::Effect::Withdraw));
    }
}
