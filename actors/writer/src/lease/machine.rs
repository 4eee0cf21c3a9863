//! The life of one lease, as a pure function with no I/O and no clock.
//!
//! ```text
//! Wanted ─acquire─> Acquiring ─acquired─> Held ─released, taken or run out─> Ended
//! ```

use std::time::Duration;

use dormouse_core::{BranchRef, Count, Error, Result};

use super::renewal::{self, Held};
use crate::errors::stopped;
use crate::timing::Timing;

/// Where a lease is in its life.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) enum State {
    #[default]
    Wanted,
    /// The CAS that takes it is in flight.
    Acquiring,
    Held(Held),
    /// It was given back, or was lost for this cause. This is final.
    Ended(Result<()>),
}

/// Something that happened to a lease. Times are on the host's monotonic clock.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Event {
    /// A caller wants it taken.
    Acquire,
    /// A caller waits for a write of the record that starts after this.
    Renew,
    /// A caller wants it given back.
    Release { closed: bool },
    /// It was taken.
    Acquired { valid_until: Duration },
    /// It was not.
    NotAcquired(Error),
    /// The write in flight has renewed it.
    Renewed { valid_until: Duration },
    /// The write in flight has given it back.
    Released,
    /// The write in flight has failed, or has had no answer in time.
    WriteFailed(Error),
    /// The timer has run out.
    Tick,
}

/// Something for the actor to do. The order of a step's effects matters.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Effect {
    /// Start the CAS that takes the lease.
    Acquire,
    /// Tell the caller that an actor acquires only once.
    RefuseAcquire,
    /// Give the caller what came of the CAS.
    AnswerAcquire,
    /// Give the CAS up, clear the lease in case it landed, and then answer the release.
    CancelAcquire,
    /// Keep the lease that came with the event, and show it as held.
    Keep,
    /// Show why the last write failed, so that the writer starts no new commit.
    ShowFailure(Error),
    /// Show that the lease was given back, or lost.
    ShowEnd(Result<()>),
    /// Log a loss that nobody asked for.
    WarnOfLoss(Error),
    /// Drop the lease, and end all I/O. This host may then take the lease again.
    Forget,
    /// Store the mark by which the reconciler finds awake branches.
    Mark,
    /// Start a renewal. It is for those who wait now.
    Renew,
    /// Start the release.
    Release {
        closed: bool,
        unmark: bool,
    },
    /// Tell those for whom the write was started that it has landed.
    AnswerWritten,
    /// Give all who wait for a write this error.
    FailRenewals(Error),
    /// Answer those who asked for the release.
    AnswerReleases(Result<()>),
    /// Send a tick after this long, in place of any earlier timer.
    SetTimer(Duration),
    Count(Count),
}

/// What a step may know beside its state and its event.
#[derive(Clone, Copy)]
pub(super) struct Given<'a> {
    pub now: Duration,
    pub timing: Timing,
    /// How long a heartbeat that is due should wait for those of other writers.
    pub lag: Duration,
    pub target: &'a BranchRef,
}

/// The events that only a write in flight can cause.
macro_rules! of_a_write {
    () => {
        Event::Renewed { .. } | Event::Released | Event::WriteFailed(_)
    };
}

/// The state after `event`, and what to do about it.
pub(super) fn step(state: State, event: Event, given: Given<'_>) -> (State, Vec<Effect>) {
    let mut effects = Vec::new();
    let next = match state {
        State::Wanted => wanted(event, given, &mut effects),
        State::Acquiring => acquiring(event, given, &mut effects),
        State::Held(held) => renewal::step(held, event, given, &mut effects),
        State::Ended(end) => ended(end, event, given, &mut effects),
    };
    (next, effects)
}

fn wanted(event: Event, given: Given<'_>, effects: &mut Vec<Effect>) -> State {
    match event {
        Event::Acquire => {
            effects.push(Effect::Acquire);
            return State::Acquiring;
        }
        Event::Renew => effects.push(Effect::FailRenewals(stopped(given.target))),
        Event::Release { .. } => effects.push(Effect::AnswerReleases(Ok(()))),
        Event::Acquired { .. } | Event::NotAcquired(_) | of_a_write!() | Event::Tick => {}
    }
    State::Wanted
}

fn acquiring(event: Event, given: Given<'_>, effects: &mut Vec<Effect>) -> State {
    match event {
        Event::Acquired { valid_until } => {
            effects.extend([Effect::Keep, Effect::AnswerAcquire]);
            return renewal::advance(Held::new(valid_until), given, effects);
        }
        Event::NotAcquired(cause) => {
            effects.extend([Effect::ShowEnd(Err(cause.clone())), Effect::AnswerAcquire]);
            return State::Ended(Err(cause));
        }
        Event::Release { .. } => {
            effects.extend([Effect::ShowEnd(Ok(())), Effect::CancelAcquire]);
            return State::Ended(Ok(()));
        }
        Event::Acquire => effects.push(Effect::RefuseAcquire),
        Event::Renew => effects.push(Effect::FailRenewals(stopped(given.target))),
        of_a_write!() | Event::Tick => {}
    }
    State::Acquiring
}

fn ended(end: Result<()>, event: Event, given: Given<'_>, effects: &mut Vec<Effect>) -> State {
    match event {
        Event::Acquire => effects.push(Effect::RefuseAcquire),
        Event::Renew => effects.push(Effect::FailRenewals(renewal::why_not_written(&end, given))),
        Event::Release { .. } => effects.push(Effect::AnswerReleases(end.clone())),
        Event::Acquired { .. } | Event::NotAcquired(_) | of_a_write!() | Event::Tick => {}
    }
    State::Ended(end)
}
