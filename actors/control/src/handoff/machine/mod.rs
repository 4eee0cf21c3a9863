//! A change of writer, as a pure function with no I/O and no clock.
//!
//! ```text
//! Steady ─need─> Preparing ─prepared─> Offered <─> Frozen ─closing─> Switching ─ended─> Promoting ─ready─> Cooldown
//! ```
//!
//! The controller that runs it owns the candidate. The old writer decides when to freeze and keeps the freeze's
//! deadline, so this machine hears of those steps as events. The need is a fact in the branch's record, so a
//! controller that takes over from one that died finds it again.

#[cfg(test)]
mod tests;

use std::time::Duration;

/// How long a replica leaves a need to the one that launched the writer.
const OWNER_GRACE: Duration = Duration::from_secs(3);
/// The wait after a handoff that failed, which doubles up to the most.
const MIN_BACKOFF: Duration = Duration::from_millis(500);
const MAX_BACKOFF: Duration = Duration::from_secs(60);

/// Where a handoff is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum State {
    /// There is no need.
    Steady,
    /// There is one, but it is another replica's to meet first, or the last try failed.
    Waiting(Attempt),
    /// A candidate starts and warms, with no lease.
    Preparing(Attempt),
    /// It is ready, and the old writer is being told.
    Offering(Attempt),
    /// The old writer is about to freeze, or something postpones that.
    Offered(Attempt),
    /// New checkouts are queued, and the old writer drains.
    Frozen(Attempt),
    /// The old writer is past the point of no return, and releases.
    Switching(Attempt),
    /// The candidate takes the lease, and starts its engine.
    Promoting(Attempt),
    /// The new writer serves, and the autoscaler is held back.
    Cooldown,
}

/// One need, and how it has fared.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Attempt {
    /// The next writer's profile.
    pub profile: String,
    /// How many tries have failed.
    pub failures: u32,
}

/// Something that bears on a handoff.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Event {
    /// The branch needs a new writer with this profile.
    Need(String),
    /// The same, but another replica launched the present one.
    OthersNeed(String),
    /// It needs none.
    NoNeed,
    /// The candidate is ready.
    Prepared,
    /// The old writer knows that.
    Accepted,
    /// The candidate failed, the old writer backed out, or another replica was first.
    Failed,
    /// The old writer has frozen.
    Frozen,
    /// It is open.
    Thawed,
    /// It is past the point of no return, for our candidate.
    Closing,
    /// It has ended so.
    HandedOver,
    /// It has ended in any other way, the promotion has failed, or the branch is to stop.
    Ended,
    /// The candidate serves.
    Promoted,
    /// The timer has run out.
    Timer,
}

/// Something for the owner of the state to do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Effect {
    /// Prepare a candidate with this profile.
    Prepare(String),
    /// Tell the writer that it is ready.
    Offer(String),
    /// Cancel the step or the timer, drop the candidate, and withdraw from the writer, which ends a freeze.
    Withdraw,
    /// Start the timer.
    Wait(Duration),
    /// Launch the candidate, whether or not anyone waits.
    Promote,
    /// Tell the new writer that it cools down, and start the timer for that.
    Cool,
}

/// The state after `event`, and what to do about it.
pub(crate) fn step(state: State, event: Event) -> (State, Vec<Effect>) {
    use Effect::*;
    use State::*;
    let first = |profile| Attempt { profile, failures: 0 };
    let prepare = |attempt: Attempt| (Preparing(attempt.clone()), vec![Withdraw, Prepare(attempt.profile)]);
    match (state, event) {
        (Steady | Cooldown, Event::Need(profile)) => prepare(first(profile)),
        (Steady | Cooldown, Event::OthersNeed(profile)) => {
            (Waiting(first(profile)), vec![Withdraw, Wait(OWNER_GRACE)])
        }
        (
            Waiting(attempt) | Preparing(attempt) | Offering(attempt) | Offered(attempt),
            Event::Need(profile),
        ) if profile != attempt.profile => prepare(first(profile)),
        (
            Waiting(attempt) | Preparing(attempt) | Offering(attempt) | Offered(attempt),
            Event::OthersNeed(profile),
        ) if profile != attempt.profile => (Waiting(first(profile)), vec![Withdraw, Wait(OWNER_GRACE)]),
        (Waiting(attempt), Event::Need(_)) if attempt.failures == 0 => prepare(attempt),
        (Waiting(attempt), Event::Timer) => prepare(attempt),
        (Waiting(_) | Preparing(_) | Offering(_) | Offered(_), Event::NoNeed) | (Cooldown, Event::Timer) => {
            (Steady, vec![Withdraw])
        }
        (Preparing(attempt), Event::Prepared) => (Offering(attempt.clone()), vec![Offer(attempt.profile)]),
        (Offering(attempt), Event::Accepted) | (Frozen(attempt), Event::Thawed) => (Offered(attempt), vec![]),
        (Preparing(attempt) | Offering(attempt) | Offered(attempt) | Frozen(attempt), Event::Failed) => {
            let wait = (MIN_BACKOFF * (1 << attempt.failures.min(16))).min(MAX_BACKOFF);
            (
                Waiting(Attempt { failures: attempt.failures.saturating_add(1), ..attempt }),
                vec![Withdraw, Wait(wait)],
            )
        }
        // Reports are coalesced, so any of the old writer's steps may be missed.
        (Offering(attempt) | Offered(attempt), Event::Frozen) => (Frozen(attempt), vec![]),
        (Offering(attempt) | Offered(attempt) | Frozen(attempt), Event::Closing) => {
            (Switching(attempt), vec![])
        }
        (Offering(attempt) | Offered(attempt) | Frozen(attempt) | Switching(attempt), Event::HandedOver) => {
            (Promoting(attempt), vec![Promote])
        }
        (Promoting(_), Event::Promoted) => (Cooldown, vec![Cool]),
        (Steady, Event::Ended | Event::HandedOver) => (Steady, vec![]),
        (_, Event::Ended) | (Waiting(_) | Preparing(_) | Cooldown, Event::HandedOver) => {
            (Steady, vec![Withdraw])
        }
        // From the freeze on, a new need is the next writer's.
        (
            state,
            Event::Need(_)
            | Event::OthersNeed(_)
            | Event::NoNeed
            | Event::Prepared
            | Event::Accepted
            | Event::Failed
            | Event::Frozen
            | Event::Thawed
            | Event::Closing
            | Event::HandedOver
            | Event::Promoted
            | Event::Timer,
        ) => (state, vec![]),
    }
}
