//! What the machine has its actor do.

use dormouse_core::Error;

use super::state::Halt;
use crate::admission::{Priority, Usage};
use crate::handoff;
use crate::status::LifecycleState;

/// Something for the actor to do. It decides nothing itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Effect {
    /// Keep the writer that came with the event.
    AttachWriter {
        is_own: bool,
    },
    /// Let go of the writer, which has ended.
    DetachWriter,
    /// Put the new state in the view.
    Show,
    /// Tell subscribers of this state. If it `ends_wake`, they get the wake's timing.
    Announce {
        state: LifecycleState,
        ends_wake: bool,
    },
    /// Tell subscribers that the branch is Cold, and why, if it failed.
    AnnounceCold(Option<Error>),

    /// Ask for admission, in place of any earlier request. A promotion has its room, and stays on this host.
    Enqueue {
        priority: Priority,
        is_promotion: bool,
    },
    /// Launch a writer, with the permits that came with the event.
    Launch {
        is_preemptible: bool,
    },
    /// A client has joined the pre-warm, which must no longer give way.
    ForbidPreemption,
    /// Give up the slot, or the place in the queue, and whatever step of a warm is under way.
    EndWarm,
    /// Start `warm_deadline` afresh.
    SetWarmDeadline,
    /// Watch the lease that came with the event.
    AwaitLease,

    /// Take a room, even over the cap, unless it has one.
    TakeRoom,
    SetUsage(Usage),
    LeaveRoom,

    /// Follow the writer's reports, and hold it for the handles on its predecessors.
    Watch,
    /// Report on the writer again, now.
    Look,
    /// Set the timer for `idle_timeout` after the last use.
    SetIdleTimer,
    /// Cancel the deadline or the idle timer.
    CancelTimer,
    /// Set the time at which a request to move lapses.
    SetMoveTimer,
    /// Start or end the autoscaler.
    Autoscale(bool),
    Handoff(handoff::Effect),

    /// Ask the writer to stop, unless it has had more uses than this.
    StopIfIdle {
        uses: u64,
    },
    /// Ask the writer to drain and stop.
    Drain(Halt),
    /// Ask the writer to cancel its drain.
    Resume,
    /// The handles on the writer that has ended are to hold the branch's next.
    KeepHolds,
    /// No earlier handle is to hold the branch's next writer.
    DropHolds,
    /// Make sure that the writer is gone or fenced. With `shrink`, store the branch's smallest profile too.
    Reclaim {
        shrink: bool,
    },

    /// Note the error for status, and for the wait after crashes.
    RecordFailure(Error),
    /// Forget those.
    ForgetFailures,
    /// Count a wake as failed.
    CountFailedWake,

    /// Give each waiter a hold. If this `ends_wake`, the first is the one that caused it.
    Serve {
        ends_wake: bool,
    },
    /// Give each waiter this error.
    Fail(Error),
    /// Give it to those who began before the last launch did. The others are to ask again.
    FailEarlier(Error),
    /// Tell each waiter to ask again.
    Retry,
    /// Tell those who asked for a stop how it came out.
    AnswerStops(LifecycleState),
    /// End the actor.
    Retire,
}
