//! The life of one branch, as a pure function with no I/O and no clock.
//!
//! ```text
//! Cold ─start─> Warming ─ready─> Active <─> Idle ─idle_timeout─> Stopping ─released─> Cold
//! ```
//!
//! [`step`] gives the next state and the [`Effect`]s to run. Time arrives as an [`Event`].

#[cfg(test)]
mod tests;

use dormouse_core::Error;

use crate::status::LifecycleState;

/// How a branch is asked to stop.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum StopMode {
    /// Holds and work get until `drain_deadline` to end, and a new connection meanwhile cancels the stop.
    Gentle,
    /// Holds are dropped, and no connection cancels it. Work still gets until `drain_deadline`.
    Force,
}

/// Where a branch is in its life.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum State {
    /// Only bytes in the store.
    Cold,
    /// On its way up.
    Warming {
        /// How far it has got.
        step: Warm,
        /// A stop that follows once the waiters are served.
        then_stop: Option<StopMode>,
    },
    /// Serving, with work or holds.
    Active,
    /// Serving, with neither.
    Idle,
    /// Serving, but taking no new holds while its writer is handed over.
    Frozen {
        /// Someone waits for it to open again, or for the next writer.
        waiting: bool,
    },
    /// On its way down.
    Stopping {
        /// How far it has got.
        step: Stop,
        /// Someone waits, so it warms again if it gets to Cold.
        restart: bool,
    },
}

/// The steps of Warming.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Warm {
    /// Waiting for an admission slot.
    Queued,
    /// In a slot, and against `warm_deadline`.
    Launching,
    /// Waiting for another holder's lease to run out, with no slot and no deadline.
    AwaitingLease,
    /// It failed. The waiters get this cause once nothing of the attempt is left.
    Reclaiming(Error),
}

/// The steps of Stopping.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stop {
    /// The writer was asked to stop if it is still idle.
    IfIdle,
    /// The writer waits for its holds and work.
    Draining(StopMode),
    /// The writer was asked to carry on. Only it knows whether it still can.
    Resuming,
    /// The writer is past the point of no return.
    Closing,
    /// The writer has ended, and what is left of it is being cleared away.
    Reclaiming,
}

/// Something that happened to a branch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Event {
    /// A start or a connection waits for it.
    Start,
    /// The last waiter gave up.
    Abandoned,
    /// It is asked to stop.
    Stop(StopMode),
    /// A writer that already runs was found.
    Found,
    /// It got an admission slot.
    Admitted,
    /// A restore is getting on.
    Progressed,
    /// The writer can serve.
    Ready,
    /// Another holder has the lease.
    LeaseHeld,
    /// That lease can now be taken.
    LeaseFree,
    /// The warm crashed, was refused, or passed `warm_deadline`.
    WarmFailed(Error),
    /// The writer is open, and has been used since its last report.
    Work,
    /// The writer is open, with no work and no holds.
    Quiet,
    /// It has been Idle for `idle_timeout`, or another needs its permit.
    IdleTimeout,
    /// The writer is frozen for a handoff.
    Frozen,
    /// The writer takes no new holds. Another replica may have asked it to stop.
    Draining,
    /// The writer is past the point of no return.
    Closing,
    /// The writer ended: it released, crashed or was fenced, or its branch was deleted or reset.
    Ended,
    /// No writer of this instance runs or can commit.
    Reclaimed,
}

/// Something for the owner of the state to do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Effect {
    /// Ask for an admission slot.
    Enqueue,
    /// Give up the slot, or the place in the queue, and whatever step of a warm is under way.
    EndWarm,
    /// Launch a writer.
    Launch,
    /// Start `warm_deadline` afresh.
    SetWarmDeadline,
    /// Watch the other holder's lease.
    AwaitLease,
    /// Follow the writer's reports.
    Watch,
    /// Give each waiter a hold.
    Serve,
    /// Give each waiter this error.
    Fail(Error),
    /// Start `idle_timeout` afresh.
    SetIdleTimer,
    /// Cancel the deadline or the idle timer.
    CancelTimer,
    /// Ask the writer to stop unless it has been used.
    StopIfIdle,
    /// Ask the writer to drain and stop.
    Drain(StopMode),
    /// Ask the writer to cancel its drain.
    Resume,
    /// Make sure that the writer is gone or fenced.
    Reclaim,
    /// Tell those who asked for a stop how it came out.
    AnswerStops,
    /// End the actor.
    Retire,
}

impl State {
    /// The state as users see it.
    pub fn lifecycle(&self) -> LifecycleState {
        match self {
            Self::Cold => LifecycleState::Cold,
            Self::Warming { .. } => LifecycleState::Warming,
            Self::Active | Self::Frozen { .. } => LifecycleState::Active,
            Self::Idle => LifecycleState::Idle,
            Self::Stopping { .. } => LifecycleState::Stopping,
        }
    }
}

/// The state after `event`, and what to do about it.
pub(crate) fn step(state: State, event: Event) -> (State, Vec<Effect>) {
    match state {
        State::Cold => cold(event),
        State::Warming { step, then_stop } => warming(step, then_stop, event),
        State::Active | State::Idle => serving(state, event),
        State::Frozen { waiting } => frozen(waiting, event),
        State::Stopping { step, restart } => stopping(step, restart, event),
    }
}

/// The events that only a warm under way can cause. In any other state they are late.
macro_rules! of_a_warm {
    () => {
        Event::Admitted
            | Event::Progressed
            | Event::Ready
            | Event::LeaseHeld
            | Event::LeaseFree
            | Event::WarmFailed(_)
    };
}

/// The events that only a running writer can cause.
macro_rules! of_a_writer {
    () => {
        Event::Work
            | Event::Quiet
            | Event::IdleTimeout
            | Event::Frozen
            | Event::Draining
            | Event::Closing
            | Event::Ended
    };
}

fn cold(event: Event) -> (State, Vec<Effect>) {
    match event {
        Event::Start => (State::Warming { step: Warm::Queued, then_stop: None }, vec![Effect::Enqueue]),
        // Its activity is unknown until it reports, and unknown is not idle.
        Event::Found => (State::Active, vec![Effect::Watch]),
        Event::Stop(_) | Event::Abandoned => (State::Cold, vec![Effect::AnswerStops, Effect::Retire]),
        Event::Reclaimed | of_a_warm!() | of_a_writer!() => (State::Cold, vec![]),
    }
}

fn warming(step: Warm, then_stop: Option<StopMode>, event: Event) -> (State, Vec<Effect>) {
    use Effect::*;
    let to = |step, effects| (State::Warming { step, then_stop }, effects);
    match (step, event) {
        (step, Event::Stop(mode)) => (State::Warming { step, then_stop: then_stop.max(Some(mode)) }, vec![]),
        (Warm::Queued | Warm::AwaitingLease, Event::Abandoned) => {
            (State::Cold, vec![EndWarm, AnswerStops, Retire])
        }
        (Warm::Queued, Event::Admitted) => to(Warm::Launching, vec![SetWarmDeadline, Launch]),
        (Warm::Launching, Event::Progressed) => to(Warm::Launching, vec![SetWarmDeadline]),
        (Warm::Launching, Event::LeaseHeld) => {
            to(Warm::AwaitingLease, vec![CancelTimer, EndWarm, AwaitLease])
        }
        (Warm::AwaitingLease, Event::LeaseFree) => to(Warm::Queued, vec![Enqueue]),
        (Warm::Launching, Event::Ready) | (Warm::Queued | Warm::AwaitingLease, Event::Found) => {
            match then_stop {
                None => (State::Active, vec![CancelTimer, EndWarm, Watch, Serve]),
                Some(mode) => (
                    State::Stopping { step: Stop::Draining(mode), restart: false },
                    vec![CancelTimer, EndWarm, Watch, Serve, Drain(mode)],
                ),
            }
        }
        (Warm::Queued | Warm::Launching | Warm::AwaitingLease, Event::WarmFailed(cause)) => {
            to(Warm::Reclaiming(cause), vec![CancelTimer, EndWarm, Reclaim])
        }
        (Warm::Reclaiming(cause), Event::Reclaimed) => (State::Cold, vec![Fail(cause), AnswerStops, Retire]),
        // A start joins the waiters. A launch that nobody waits for any more still ends as it would have.
        (
            step,
            Event::Start | Event::Abandoned | Event::Found | Event::Reclaimed | of_a_warm!() | of_a_writer!(),
        ) => to(step, vec![]),
    }
}

fn serving(state: State, event: Event) -> (State, Vec<Effect>) {
    use Effect::*;
    let stop = |step, effects| (State::Stopping { step, restart: false }, effects);
    match event {
        Event::Start => (State::Active, vec![CancelTimer, Serve]),
        Event::Work => (State::Active, vec![CancelTimer]),
        Event::Quiet if state == State::Active => (State::Idle, vec![SetIdleTimer]),
        Event::IdleTimeout if state == State::Idle => stop(Stop::IfIdle, vec![StopIfIdle]),
        Event::Stop(mode) => stop(Stop::Draining(mode), vec![CancelTimer, Drain(mode)]),
        Event::Frozen => (State::Frozen { waiting: false }, vec![CancelTimer]),
        Event::Draining => stop(Stop::Draining(StopMode::Gentle), vec![CancelTimer]),
        Event::Closing => stop(Stop::Closing, vec![CancelTimer]),
        Event::Ended => stop(Stop::Reclaiming, vec![CancelTimer, Reclaim]),
        Event::Quiet
        | Event::IdleTimeout
        | Event::Abandoned
        | Event::Found
        | Event::Reclaimed
        | of_a_warm!() => (state, vec![]),
    }
}

fn frozen(waiting: bool, event: Event) -> (State, Vec<Effect>) {
    use Effect::*;
    let stop = |step, effects| (State::Stopping { step, restart: waiting }, effects);
    match event {
        Event::Start => (State::Frozen { waiting: true }, vec![]),
        Event::Abandoned => (State::Frozen { waiting: false }, vec![]),
        Event::Work => (State::Active, vec![Serve]),
        Event::Quiet => (State::Idle, vec![SetIdleTimer, Serve]),
        Event::Stop(mode) => stop(Stop::Draining(mode), vec![Drain(mode)]),
        Event::Draining => stop(Stop::Draining(StopMode::Gentle), vec![]),
        Event::Closing => stop(Stop::Closing, vec![]),
        Event::Ended => stop(Stop::Reclaiming, vec![Reclaim]),
        Event::Frozen | Event::IdleTimeout | Event::Found | Event::Reclaimed | of_a_warm!() => {
            (State::Frozen { waiting }, vec![])
        }
    }
}

fn stopping(step: Stop, restart: bool, event: Event) -> (State, Vec<Effect>) {
    use Effect::*;
    let to = |step, effects| (State::Stopping { step, restart }, effects);
    match (step, event) {
        (Stop::Draining(StopMode::Gentle), Event::Start) => {
            (State::Stopping { step: Stop::Resuming, restart: true }, vec![Resume])
        }
        (step, Event::Start) => (State::Stopping { step, restart: true }, vec![]),
        (step, Event::Abandoned) => (State::Stopping { step, restart: false }, vec![]),
        (Stop::Draining(StopMode::Force) | Stop::Closing | Stop::Reclaiming, Event::Stop(_)) => {
            to(step, vec![])
        }
        (Stop::IfIdle | Stop::Draining(StopMode::Gentle) | Stop::Resuming, Event::Stop(mode)) => {
            to(Stop::Draining(mode), vec![Drain(mode)])
        }
        // The writer is open after all, perhaps for a start on another replica.
        (Stop::IfIdle | Stop::Resuming | Stop::Draining(StopMode::Gentle), Event::Work) => {
            (State::Active, vec![Serve, AnswerStops])
        }
        (Stop::IfIdle | Stop::Resuming | Stop::Draining(StopMode::Gentle), Event::Quiet) => {
            (State::Idle, vec![SetIdleTimer, Serve, AnswerStops])
        }
        (Stop::IfIdle | Stop::Resuming | Stop::Draining(StopMode::Gentle), Event::Frozen) => {
            (State::Frozen { waiting: restart }, vec![AnswerStops])
        }
        (Stop::IfIdle | Stop::Draining(_) | Stop::Resuming, Event::Closing) => to(Stop::Closing, vec![]),
        (Stop::IfIdle | Stop::Draining(_) | Stop::Resuming | Stop::Closing, Event::Ended) => {
            to(Stop::Reclaiming, vec![Reclaim])
        }
        (Stop::Reclaiming, Event::Reclaimed) if restart => {
            (State::Warming { step: Warm::Queued, then_stop: None }, vec![AnswerStops, Enqueue])
        }
        (Stop::Reclaiming, Event::Reclaimed) => (State::Cold, vec![AnswerStops, Retire]),
        (step, Event::Found | Event::Reclaimed | of_a_warm!() | of_a_writer!()) => to(step, vec![]),
    }
}
