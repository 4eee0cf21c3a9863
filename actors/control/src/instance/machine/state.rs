//! The states of a branch. Each has only its own data.

use dormouse_core::Error;

use crate::admission::Priority;
use crate::handoff::{self, Attempt};
use crate::status::{LifecycleState, WakeCause};

/// How a branch is asked to stop.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum StopMode {
    /// Holds and work get until `drain_deadline` to end, and a new connection meanwhile cancels the stop.
    Gentle,
    /// Holds are dropped, and no connection cancels it. Work still gets until `drain_deadline`.
    Force,
}

/// How a writer is to be stopped. A later one of these overrules an earlier.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Halt {
    Gentle,
    Force,
    /// As `Force`, but a writer in another process is left running.
    Shutdown,
}

/// Where a branch is in its life.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum State {
    /// Only bytes in the store.
    Cold,
    Warming(Warming),
    Serving(Serving),
    Stopping(Stopping),
    /// Its writer has ended, and what is left of that is being cleared away.
    Reclaiming(Reclaiming),
}

/// Why a branch is wanted awake.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Demand {
    /// That of the most urgent start.
    pub priority: Priority,
    /// That of the first.
    pub cause: Option<WakeCause>,
    /// A handoff wants it, so it stands even if every start gives up.
    pub is_for_handoff: bool,
}

/// On its way up.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Warming {
    pub step: Warm,
    pub demand: Demand,
    /// A stop that follows once the waiters are served.
    pub then_stop: Option<Halt>,
    /// The handoff whose candidate is to become the writer.
    pub promotion: Option<Attempt>,
}

/// The steps of [`Warming`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Warm {
    /// Waiting for admission.
    Queued,
    /// In a slot, and against `warm_deadline`.
    Launching,
    /// Waiting for another holder's lease to run out, with no slot and no deadline.
    AwaitingLease,
    /// It failed. The waiters hear of that once nothing of the attempt is left.
    Failed {
        cause: Error,
        /// The failure says nothing about the branch, so they are to ask again.
        is_to_retry: bool,
    },
}

/// It has a writer that is not stopping.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Serving {
    pub step: Serve,
    pub writer: Writer,
}

/// The steps of [`Serving`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Serve {
    /// It is in use.
    Active,
    /// It has not been since its writer had this count of uses.
    Idle { uses: u64 },
    /// It takes no new holds while its writer is handed over. Starts wait for it to open again, or for the next writer.
    Frozen(Option<Demand>),
}

/// On its way down.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Stopping {
    pub step: Stop,
    pub writer: Writer,
    /// Who waits, so that it warms again if it gets to Cold.
    pub next: Option<Demand>,
    /// A caller of this supervisor asked for the stop.
    pub is_asked: bool,
}

/// The steps of [`Stopping`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stop {
    /// The writer was asked to stop if it is still idle.
    IfIdle,
    /// The writer waits for its holds and work. A start cancels that.
    Draining,
    /// The writer was asked to carry on. Only it knows whether it still can.
    Resuming,
    /// Nothing cancels the stop any more.
    Closing,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Reclaiming {
    pub next: Option<Demand>,
    pub promotion: Option<Attempt>,
    pub woken_by: Option<WakeCause>,
    /// Why the writer or its actor failed, if one did.
    pub failure: Option<Error>,
}

/// What is known of the writer that an instance watches.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Writer {
    /// This host's launcher runs it.
    pub is_own: bool,
    /// What woke it, if this supervisor did.
    pub woken_by: Option<WakeCause>,
    /// A drain wants it replaced.
    pub must_move: bool,
    pub is_autoscaled: bool,
    pub handoff: handoff::State,
}

impl Demand {
    /// That of one start.
    pub fn of(cause: WakeCause) -> Self {
        let is_background = matches!(cause, WakeCause::Prewarm | WakeCause::Job);
        let priority = if is_background { Priority::Background } else { Priority::Client };
        Self { priority, cause: Some(cause), is_for_handoff: false }
    }

    /// This demand, after any `earlier`.
    pub(super) fn after(self, earlier: Option<Self>) -> Self {
        let Some(earlier) = earlier else { return self };
        Self {
            priority: earlier.priority.min(self.priority),
            cause: earlier.cause.or(self.cause),
            is_for_handoff: earlier.is_for_handoff || self.is_for_handoff,
        }
    }
}

impl Warming {
    pub(super) fn new(demand: Demand, promotion: Option<Attempt>) -> Self {
        Self { step: Warm::Queued, demand, then_stop: None, promotion }
    }
}

impl Writer {
    pub(super) fn new(is_own: bool, woken_by: Option<WakeCause>) -> Self {
        Self { is_own, woken_by, must_move: false, is_autoscaled: false, handoff: handoff::State::Steady }
    }
}

impl State {
    /// The state as users see it. To them a branch stays awake through a handoff.
    pub fn lifecycle(&self) -> LifecycleState {
        match self {
            _ if self.successor().is_some() => LifecycleState::Active,
            Self::Cold => LifecycleState::Cold,
            Self::Warming(_) => LifecycleState::Warming,
            Self::Serving(Serving { step: Serve::Idle { .. }, .. }) => LifecycleState::Idle,
            Self::Serving(_) => LifecycleState::Active,
            Self::Stopping(Stopping {
                writer: Writer { handoff: handoff::State::Switching(_), .. }, ..
            }) => LifecycleState::Active,
            Self::Stopping(_) | Self::Reclaiming(_) => LifecycleState::Stopping,
        }
    }

    /// The profile of the candidate that is being promoted.
    pub fn successor(&self) -> Option<&str> {
        match self {
            Self::Warming(Warming { promotion, .. }) | Self::Reclaiming(Reclaiming { promotion, .. }) => {
                promotion.as_ref().map(|attempt| attempt.profile.as_str())
            }
            Self::Cold | Self::Serving(_) | Self::Stopping(_) => None,
        }
    }

    pub fn is_launching(&self) -> bool {
        matches!(self, Self::Warming(Warming { step: Warm::Launching, .. }))
    }

    pub fn woken_by(&self) -> Option<WakeCause> {
        match self {
            Self::Cold => None,
            Self::Warming(warming) => warming.demand.cause,
            Self::Serving(Serving { writer, .. }) | Self::Stopping(Stopping { writer, .. }) => {
                writer.woken_by
            }
            Self::Reclaiming(reclaiming) => reclaiming.woken_by,
        }
    }

    pub(super) fn writer(&self) -> Option<&Writer> {
        match self {
            Self::Serving(Serving { writer, .. }) | Self::Stopping(Stopping { writer, .. }) => Some(writer),
            Self::Cold | Self::Warming(_) | Self::Reclaiming(_) => None,
        }
    }

    pub(super) fn failure(&self) -> Option<&Error> {
        match self {
            Self::Warming(Warming { step: Warm::Failed { cause, .. }, .. }) => Some(cause),
            Self::Reclaiming(reclaiming) => reclaiming.failure.as_ref(),
            Self::Cold | Self::Warming(_) | Self::Serving(_) | Self::Stopping(_) => None,
        }
    }
}
