//! What a handle shares with its driver.

use dormouse_core::BranchRef;
use dormouse_writer::Activity;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::state::State;
use crate::dialer::Dialer;
use crate::handshake::Role;

pub(super) struct Shared {
    pub dialer: Dialer,
    pub target: BranchRef,
    pub endpoint: String,
    pub role: Role,
    /// This process's holds, requests and transactions.
    pub claims: Activity,
    pub state: Mutex<State>,
    /// Tells the driver that the state has a new deadline, or that a ping is overdue.
    pub wake_driver: Notify,
}
