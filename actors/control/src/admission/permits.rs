//! What admission gives. Dropping a permit gives it up, so a crash cannot leak one.

use std::fmt;
use std::sync::Arc;

use tokio::sync::oneshot;

use super::actor::AdmissionMsg;
use super::ledger::Ledger;
use super::rooms::Usage;

/// A place in the queue, and then a slot to warm in. Dropping it gives up either.
pub struct WarmPermit {
    pub(super) ledger: Arc<Ledger>,
    pub(super) number: u64,
}

impl WarmPermit {
    /// Offers to give the slot up. The future says true once a client waits for it, and false if the offer is
    /// [taken back](Self::forbid_preemption) or its actor ends.
    pub(crate) fn allow_preemption(&self) -> impl Future<Output = bool> + Send + use<> {
        let (port, preempted) = oneshot::channel();
        self.ledger.send(AdmissionMsg::AllowPreemption(self.number, port.into()));
        async move { preempted.await.is_ok() }
    }

    /// Takes that offer back.
    pub(crate) fn forbid_preemption(&self) {
        self.ledger.send(AdmissionMsg::ForbidPreemption(self.number));
    }
}

impl Drop for WarmPermit {
    fn drop(&mut self) {
        self.ledger.leave(self.number);
    }
}

impl fmt::Debug for WarmPermit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("WarmPermit").field("number", &self.number).finish_non_exhaustive()
    }
}

/// A place in the queue, and then the right to be awake. Dropping it gives up either.
pub(crate) struct RoomPermit {
    pub(super) ledger: Arc<Ledger>,
    pub(super) number: u64,
}

impl RoomPermit {
    pub fn set_usage(&self, usage: Usage) {
        self.ledger.set_usage(self.number, usage);
    }
}

impl Drop for RoomPermit {
    fn drop(&mut self) {
        self.ledger.leave_room(self.number);
    }
}
