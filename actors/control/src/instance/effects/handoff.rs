//! The steps of a change of writer.

use std::sync::Arc;
use std::time::Duration;

use dormouse_core::{Error, ErrorCode, Result, format_duration};
use dormouse_link::ControlRequest;
use dormouse_store::StoreExt;
use dormouse_writer::Intent;
use tokio::time::{sleep, timeout};

use super::tasks::Lane;
use super::{Payload, Runner};
use crate::admission::Priority;
use crate::handoff::{self, Effect, autoscaler};
use crate::instance::actor::Outcome;
use crate::instance::context::Context;
use crate::instance::machine::{Event, State};
use crate::launcher::{Candidate, WriterHandle};
use crate::status::LifecycleState;

/// How long a request to move lasts. A host that drains repeats it, and one that has ceased to does not.
const MOVE_REQUEST_TTL: Duration = Duration::from_secs(5);

/// What this controller has for a writer that is to be replaced.
#[derive(Default)]
pub(super) struct Offer {
    pub candidate: Option<Candidate>,
    /// What the writer knows this controller's intent by.
    pub number: Option<u64>,
}

impl Runner {
    pub(super) fn set_move_timer(&mut self) {
        self.tasks.after(Lane::MoveTimer, sleep(MOVE_REQUEST_TTL), Event::MoveLapsed);
    }

    pub(super) fn start_autoscaler(&mut self) {
        let context = self.context.clone();
        let writer = self.writer().clone();
        self.tasks.start(Lane::Autoscaler, |_| async move {
            autoscaler::run(&context.options, &*writer).await;
            None
        });
    }

    pub(super) fn run_handoff(&mut self, effect: Effect, state: &State, payload: &mut Payload) {
        let context = self.context.clone();
        match effect {
            Effect::Prepare(profile) => {
                let (writer, number) = self.new_intent();
                self.tasks.start(Lane::Handoff, |_| async move {
                    match prepare(&context, &*writer, number, &profile).await {
                        Ok(candidate) => Outcome::Prepared(candidate),
                        Err(cause) => {
                            record_failure(&context, &*writer, &profile, &cause);
                            Outcome::Event(Event::Handoff(handoff::Event::Failed))
                        }
                    }
                });
            }
            Effect::Offer(profile) => {
                self.offer.candidate = payload.candidate.take();
                let writer = self.writer().clone();
                let number = self.offer.number.expect("it has prepared");
                self.tasks.start(Lane::Handoff, |_| async move {
                    let taken = writer.perform(ControlRequest::Intend(number, Intent::Take(profile))).await;
                    let event = if taken.is_ok() { handoff::Event::Accepted } else { handoff::Event::Failed };
                    Outcome::Event(Event::Handoff(event))
                });
            }
            Effect::Withdraw => {
                self.tasks.cancel(Lane::Handoff);
                if let Some(number) = std::mem::take(&mut self.offer).number
                    && let Some(writer) = &self.writer
                {
                    writer.withdraw(number);
                }
            }
            Effect::Wait(time) => {
                self.tasks.after(Lane::Handoff, sleep(time), Event::Handoff(handoff::Event::Timer))
            }
            // The next launch takes the candidate.
            Effect::Promote => self.tasks.cancel(Lane::Handoff),
            Effect::Cool => {
                let (writer, number) = self.new_intent();
                self.announce(LifecycleState::Active, false, state);
                let cooled = async move {
                    // If it is refused, the next handoff has begun.
                    let _ = writer.perform(ControlRequest::Intend(number, Intent::Cool)).await;
                    sleep(context.options.scale_cooldown).await;
                };
                self.tasks.after(Lane::Handoff, cooled, Event::Handoff(handoff::Event::Timer));
            }
        }
    }

    /// The writer, and a number for an intent towards it.
    fn new_intent(&mut self) -> (Arc<dyn WriterHandle>, u64) {
        let number = self.context.options.store.env().random();
        self.offer.number = Some(number);
        (self.writer().clone(), number)
    }
}

async fn prepare(
    context: &Context,
    writer: &dyn WriterHandle,
    number: u64,
    profile: &str,
) -> Result<Candidate> {
    let options = &context.options;
    let target = &writer.info().target;
    writer.perform(ControlRequest::Intend(number, Intent::Prepare(profile.to_owned()))).await?;
    writer.perform(ControlRequest::Pack).await?;
    let slot = context.admission.enter_as(Priority::Background).await?;
    let prepared =
        timeout(options.warm_deadline, options.launcher.prepare(target, options.profiles.get(profile)?));
    tokio::select! {
        biased;
        prepared = prepared => prepared.map_err(|_| {
            let message = format!("it did not warm in {}; raise warm_deadline", format_duration(options.warm_deadline));
            Error::new(ErrorCode::WarmTimeout, message)
        })?,
        true = slot.allow_preemption() => Err(Error::new(ErrorCode::Overloaded, "it gave way to a client")),
    }
}

/// Shows in status why a candidate failed. Stopped means only that another replica is at it, and Overloaded that a client
/// pre-empted it.
fn record_failure(context: &Context, writer: &dyn WriterHandle, profile: &str, cause: &Error) {
    if !matches!(cause.code(), ErrorCode::Stopped | ErrorCode::Overloaded) {
        let message = format!("no {profile} writer could be prepared, so the present one goes on: {cause}");
        context.crash_backoff.failed(&writer.info().target, &Error::new(ErrorCode::Unavailable, message));
    }
}
