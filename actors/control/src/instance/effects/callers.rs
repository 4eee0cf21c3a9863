//! Those who wait for an instance to start or to stop.

use std::collections::BTreeMap;
use std::sync::Arc;

use dormouse_core::{Error, Metrics};
use ractor::RpcReplyPort;

use crate::instance::actor::StartReply;
use crate::instance::handle::HeldInstance;
use crate::instance::waiter::{Retired, Waiter, WaiterId};
use crate::launcher::WriterHandle;
use crate::status::{LaunchTimes, LifecycleState, WakeCause, WakeTiming};

pub(in crate::instance) struct Callers {
    waiters: BTreeMap<WaiterId, (Waiter, StartReply)>,
    stoppers: Vec<RpcReplyPort<LifecycleState>>,
    /// Starts with lower ids began before the last launch did.
    launched_after: WaiterId,
}

impl Callers {
    pub(super) fn new() -> Self {
        Self { waiters: BTreeMap::new(), stoppers: Vec::new(), launched_after: WaiterId::unique() }
    }

    pub fn add_waiter(&mut self, waiter: Waiter, reply: StartReply) {
        self.waiters.insert(waiter.id, (waiter, reply));
    }

    pub fn remove_waiter(&mut self, id: WaiterId) {
        self.waiters.remove(&id);
    }

    pub fn first_waiter(&self) -> Option<&Waiter> {
        self.waiters.values().next().map(|(waiter, _)| waiter)
    }

    pub fn add_stopper(&mut self, reply: RpcReplyPort<LifecycleState>) {
        self.stoppers.retain(|stopper| !stopper.is_closed());
        self.stoppers.push(reply);
    }

    pub(super) fn causes(&self) -> impl Iterator<Item = WakeCause> {
        self.waiters.values().map(|(waiter, _)| waiter.cause)
    }

    pub(super) fn note_launch(&mut self) {
        self.launched_after = WaiterId::unique();
    }

    /// Gives each waiter a hold, for as long as the writer gives any. A wake that this ends is put in the metrics.
    pub(super) fn serve(&mut self, writer: &Arc<dyn WriterHandle>, ends_wake: bool, metrics: &Metrics) {
        let launch = if ends_wake { writer.info().launch_times() } else { LaunchTimes::default() };
        let waited = self.first_waiter().map(|waiter| waiter.since.elapsed());
        let mut is_first = ends_wake;
        let mut is_recorded = !ends_wake;
        while let Some(entry) = self.waiters.first_entry() {
            let timing = WakeTiming::of_launch(launch, Some(entry.get().0.since.elapsed()));
            let Some(handle) = HeldInstance::new(writer, !is_first, timing) else { break };
            let (waiter, reply) = entry.remove();
            let is_sent = reply.send(Ok(Ok(handle))).is_ok();
            is_recorded |= is_first && is_sent && waiter.records_wake;
            is_first = false;
        }
        if !is_recorded {
            WakeTiming::of_launch(launch, waited).record(metrics);
        }
    }

    pub(super) fn fail(&mut self, cause: &Error) {
        for (_, reply) in std::mem::take(&mut self.waiters).into_values() {
            let _ = reply.send(Ok(Err(cause.clone())));
        }
    }

    pub(super) fn fail_earlier(&mut self, cause: &Error) {
        let later = self.waiters.split_off(&self.launched_after);
        self.fail(cause);
        self.waiters = later;
        self.retry();
    }

    pub(super) fn retry(&mut self) {
        for (_, reply) in std::mem::take(&mut self.waiters).into_values() {
            let _ = reply.send(Err(Retired));
        }
    }

    pub(super) fn answer_stops(&mut self, outcome: LifecycleState) {
        for reply in self.stoppers.drain(..) {
            let _ = reply.send(outcome);
        }
    }
}
