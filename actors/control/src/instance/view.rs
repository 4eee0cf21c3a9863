//! What an instance shows without being asked: its view, and its events.

use std::sync::Arc;

use dormouse_store::StoreExt;
use tokio::time::Instant;

use super::actor::InstanceState;
use super::machine::{State, Stop, Warm};
use crate::admission::Usage;
use crate::launcher::WriterHandle;
use crate::status::{LifecycleEvent, LifecycleState, WakeCause, WakeTiming};

/// What an instance shows without being asked.
#[derive(Clone, Default)]
pub(crate) struct View {
    pub state: Option<LifecycleState>,
    pub writer: Option<Arc<dyn WriterHandle>>,
    /// Since when it has had that writer, if that is its own launcher's.
    pub own_since: Option<Instant>,
    pub idle_since: Option<Instant>,
    /// The warm pool kept it from its last idle timeout.
    pub is_pooled: bool,
    pub woken_by: Option<WakeCause>,
    /// The profile of the candidate that is being promoted.
    pub successor: Option<String>,
    pub launching: bool,
    pub retired: bool,
}

impl View {
    pub fn has_writer(&self, writer: &Arc<dyn WriterHandle>) -> bool {
        self.writer.as_ref().is_some_and(|own| Arc::ptr_eq(own, writer))
    }

    pub fn is_serving(&self) -> bool {
        matches!(self.state, Some(LifecycleState::Active | LifecycleState::Idle))
    }
}

impl InstanceState {
    /// Shows the state that the machine has just reached.
    pub(super) fn show(&mut self) {
        let successor = self.handoff.successor().map(str::to_owned);
        // To its users, a branch stays awake through a handoff.
        let is_switching = successor.is_some() || self.handoff.is_switching();
        let state = if is_switching { LifecycleState::Active } else { self.machine.lifecycle() };
        if matches!(self.machine, State::Stopping { step: Stop::Reclaiming, .. }) {
            self.handoff.writer_ended(self.writer.take());
        }
        if state == LifecycleState::Warming
            && let Some(first_start) = &self.first_start
        {
            self.woken_by = Some(first_start.cause);
        }
        let View { state: before, idle_since, is_pooled, .. } = *self.view.borrow();
        let idle_since = (state == LifecycleState::Idle).then(|| idle_since.unwrap_or_else(Instant::now));
        self.view.send_replace(View {
            state: Some(state),
            writer: self.writer.clone(),
            own_since: self.own_since.filter(|_| self.writer.is_some()),
            idle_since,
            is_pooled: is_pooled && idle_since.is_some(),
            woken_by: self.woken_by.filter(|_| state != LifecycleState::Cold),
            successor,
            launching: matches!(self.machine, State::Warming { step: Warm::Launching, .. }),
            retired: false,
        });
        let before = before.unwrap_or(LifecycleState::Cold);
        if before != state {
            self.update_permit(state);
            self.announce_change(before, state);
        }
    }

    fn update_permit(&mut self, state: LifecycleState) {
        match (&self.instance_permit, state) {
            (Some(permit), LifecycleState::Active) => permit.set_usage(Usage::Busy),
            (Some(permit), LifecycleState::Idle) => permit.set_usage(Usage::Idle),
            (Some(permit), LifecycleState::Stopping) => permit.set_usage(Usage::Stopping),
            // One that wakes again queues again.
            _ => self.instance_permit = None,
        }
    }

    fn announce_change(&mut self, before: LifecycleState, state: LifecycleState) {
        // The machine goes straight from a stop to the next wake, but subscribers see Cold in between.
        let is_restarting = before == LifecycleState::Stopping && state == LifecycleState::Warming;
        if state == LifecycleState::Cold || is_restarting {
            let cold = self.context.event(&self.target, LifecycleState::Cold);
            self.context.announce(LifecycleEvent { error: self.failure.take(), ..cold });
        }
        if state != LifecycleState::Cold {
            let timing = self.wake_timing().filter(|_| before == LifecycleState::Warming);
            if let Some(timing) = &timing {
                timing.record(self.context.options.store.env().metrics());
            }
            self.announce(state, timing);
        }
    }

    pub(super) fn announce(&self, state: LifecycleState, timing: Option<WakeTiming>) {
        let epoch = self.writer.as_ref().map(|writer| writer.info().epoch);
        let woken_by = self.woken_by;
        self.context.announce(LifecycleEvent {
            epoch,
            woken_by,
            timing,
            ..self.context.event(&self.target, state)
        });
    }
}
