//! What can happen to a branch.

use dormouse_core::Error;
use dormouse_writer::Exit;

use super::state::{Demand, Halt};
use crate::handoff;

/// Something that happened to a branch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Event {
    /// A start or a connection waits for it.
    Start(Demand),
    /// The last waiter gave up.
    Abandoned,
    /// It is asked to stop.
    Stop(Halt),
    /// Another branch needs its room, or this host drains.
    Evict,
    /// This host drains, and wants its writer replaced.
    Move,
    /// A writer that already runs was found.
    Found { is_own: bool },
    /// Its last actor crashed.
    Restarted(Error),

    /// It was admitted.
    Admitted,
    /// A client waits for its slot.
    Preempted,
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

    /// This is what the writer is doing now.
    Reported(Observation),
    /// It has been Idle for `idle_timeout`.
    IdleTimeout,
    /// The drain has ceased to ask for a move.
    MoveLapsed,
    /// A step of a handoff has ended.
    Handoff(handoff::Event),

    /// No writer of this instance runs or can commit.
    Reclaimed,
}

/// What a writer's latest report says.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Observation {
    pub seen: Seen,
    /// The profile that its next writer would have.
    pub next_profile: String,
    /// That is not the profile which it has.
    pub is_resized: bool,
    pub is_autoscaled: bool,
    /// The candidate that it knows of is ours.
    pub is_ours: bool,
    /// It is stopping, or has stopped, so that a candidate can take over.
    pub handed_over: bool,
    /// Handles in this process hold it.
    pub is_held: bool,
}

/// How far a writer is from its end.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Seen {
    /// It is open, and in use.
    Busy,
    /// It is open, and has not been used since it had this count of uses.
    Quiet { uses: u64 },
    /// It is frozen for a handoff.
    Frozen,
    /// It takes no new holds. Another replica may have asked it to stop.
    Draining,
    /// Nothing cancels its stop any more.
    Closing,
    /// It released, crashed or was fenced, or its branch was deleted or reset.
    Ended(Exit),
}

/// The events that only a warm under way can cause. In any other state they are late.
macro_rules! of_a_warm {
    () => {
        Event::Admitted
            | Event::Preempted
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
        Event::Reported(_) | Event::IdleTimeout | Event::MoveLapsed | Event::Handoff(_)
    };
}

pub(super) use of_a_warm;
pub(super) use of_a_writer;
