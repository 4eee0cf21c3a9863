//! When a lease is renewed, and what comes of each write of the record. One write is in flight at a time, and the last
//! is the release. This is the [`machine`](super::machine)'s step for a lease that is held.

use std::time::Duration;

use dormouse_core::{Count, Error, ErrorCode, Result};

use super::machine::{Effect, Event, Given, State};
use crate::errors::{lease_ran_out, stopped};

/// Early publications are at least this far apart, and at least [`PUBLISH_GAP_ROUND_TRIPS`] round trips.
/// A branch can only be made while its parent's layers stand still, and some stores take only one write
/// a second to a key.
const PUBLISH_GAP: Duration = Duration::from_secs(1);
const PUBLISH_GAP_ROUND_TRIPS: u32 = 16;
/// The longest wait before a failed write is tried again.
const RETRY_AFTER: Duration = Duration::from_millis(200);

/// A lease that is ours.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Held {
    pub valid_until: Duration,
    /// No write but a first try at the release starts before this.
    pub not_before: Duration,
    /// Why the last write failed, if it did.
    pub last_error: Option<Error>,
    /// Someone waits for a write that has not been started.
    pub is_asked: bool,
    /// The release that has been asked for, and whether the log is closed.
    pub release: Option<bool>,
    pub write: Option<Write>,
    /// The awake mark is stored beside the first renewal, so that a wake does not pay for it, nor a brief stay.
    pub is_marked: bool,
}

/// The write in flight.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Write {
    pub sent: Duration,
    pub is_release: bool,
    /// Someone waits for it.
    pub is_asked: bool,
}

impl Held {
    pub fn new(valid_until: Duration) -> Self {
        Self {
            valid_until,
            not_before: Duration::ZERO,
            last_error: None,
            is_asked: false,
            release: None,
            write: None,
            is_marked: false,
        }
    }
}

pub(super) fn step(mut held: Held, event: Event, given: Given<'_>, effects: &mut Vec<Effect>) -> State {
    let now = given.now;
    let heartbeat = given.timing.heartbeat_interval();
    match (event, held.write) {
        (Event::Acquire, _) => effects.push(Effect::RefuseAcquire),
        (Event::Renew, _) => held.is_asked = true,
        (Event::Release { closed }, _) => held.release = Some(closed),
        (Event::Renewed { valid_until }, Some(write)) => {
            effects.push(Effect::Count(Count::Renewals));
            held.write = None;
            // A renewal that comes late does not revive the lease: reads may have been refused already.
            if now < held.valid_until {
                let round_trip = now - write.sent;
                held.valid_until = valid_until;
                held.not_before =
                    write.sent + PUBLISH_GAP.max(round_trip * PUBLISH_GAP_ROUND_TRIPS).min(heartbeat);
                held.last_error = None;
                // Kept before the answers, so that whoever asked for the renewal finds its settings in the status.
                effects.extend([Effect::Keep, Effect::AnswerWritten]);
            }
        }
        (Event::Released, Some(_)) => return end(&held, Ok(()), given, effects),
        (Event::WriteFailed(cause), Some(write)) => {
            if !write.is_release {
                effects.push(Effect::Count(Count::FailedRenewals));
            }
            let was_only_try = write.is_release && held.release == Some(false);
            if cause.code() != ErrorCode::Unavailable || was_only_try {
                return end(&held, Err(cause), given, effects);
            }
            held.write = None;
            held.is_asked |= write.is_asked;
            held.not_before = now + RETRY_AFTER.min(heartbeat / 2);
            held.last_error = Some(cause.clone());
            effects.push(Effect::ShowFailure(cause));
        }
        (Event::Renewed { .. } | Event::Released | Event::WriteFailed(_), None)
        | (Event::Acquired { .. } | Event::NotAcquired(_) | Event::Tick, _) => {}
    }
    advance(held, given, effects)
}

/// Ends a lease that has run out, starts the write that is due, and sets the timer for what is due next.
pub(super) fn advance(mut held: Held, given: Given<'_>, effects: &mut Vec<Effect>) -> State {
    let now = given.now;
    if now >= held.valid_until {
        let cause = lease_ran_out(given.target, held.last_error.clone());
        return end(&held, Err(cause), given, effects);
    }
    let due = next_write_at(&held, given);
    if held.write.is_none() && due <= now {
        start_write(&mut held, now, effects);
    }
    let next = if held.write.is_some() { held.valid_until } else { due.min(held.valid_until) };
    effects.push(Effect::SetTimer(next - now));
    State::Held(held)
}

fn next_write_at(held: &Held, given: Given<'_>) -> Duration {
    let is_failing = held.last_error.is_some();
    let renewed_at = held.valid_until - given.timing.lease_ttl();
    let interval = given.timing.heartbeat_interval();
    let heartbeat_at = renewed_at + interval + given.lag.min(interval / 4);
    match held.release {
        _ if is_failing => held.not_before,
        Some(_) => given.now,
        None if held.is_asked => held.not_before.min(heartbeat_at),
        None => heartbeat_at,
    }
}

fn start_write(held: &mut Held, now: Duration, effects: &mut Vec<Effect>) {
    // Only those who wait already may be answered by this write: it can miss what a later caller has changed.
    held.write = Some(Write { sent: now, is_release: held.release.is_some(), is_asked: held.is_asked });
    held.is_asked = false;
    match held.release {
        Some(closed) => {
            let unmark = closed && held.is_marked;
            held.is_marked &= !unmark;
            effects.push(Effect::Release { closed, unmark });
        }
        None => {
            if !held.is_marked {
                held.is_marked = true;
                effects.push(Effect::Mark);
            }
            effects.push(Effect::Renew);
        }
    }
}

fn end(held: &Held, end: Result<()>, given: Given<'_>, effects: &mut Vec<Effect>) -> State {
    if let Err(cause) = &end
        && held.release.is_none()
    {
        effects.push(Effect::WarnOfLoss(cause.clone()));
    }
    // The end is shown first. Once the lease is forgotten, this host may take it again, and the old writer must have
    // stopped reading by then.
    effects.extend([
        Effect::ShowEnd(end.clone()),
        Effect::Forget,
        Effect::FailRenewals(why_not_written(&end, given)),
        Effect::AnswerReleases(end.clone()),
    ]);
    State::Ended(end)
}

/// The error for a caller who waits for a write of a lease that has ended.
pub(super) fn why_not_written(end: &Result<()>, given: Given<'_>) -> Error {
    end.clone().err().unwrap_or_else(|| stopped(given.target))
}
