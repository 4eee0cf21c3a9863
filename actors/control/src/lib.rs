//! The control plane: the actors that wake branches, bound how many wake at once, and stop idle ones.
//!
//! It keeps these invariants:
//! - It holds nothing that cannot be rebuilt from the store and the launcher, and has no part in a commit.
//! - A Cold branch has no actor, task or timer.
//! - One warm per branch, and a bounded number at once.
//! - No actor awaits I/O in its handler, and each has a supervisor.
//!
//! Start at [`Supervisor`], the handle on a [`DbSupervisor`]. Each actor is in the `actor.rs` of its folder.
//!
//! Each module uses only those below it:
//!
//! | module | subject |
//! |---|---|
//! | `drainer` | the [`Drainer`], which empties a host before maintenance |
//! | `reconciler` | the [`Reconciler`], which one replica at a time runs to repair and sweep |
//! | `supervisor` | the [`DbSupervisor`], the root of the tree, which restarts all the other actors |
//! | `instance` | the [`InstanceActor`], which takes one branch from Cold to Active and back |
//! | `handoff` | the state machine of a change of writer, and the autoscaler that calls for one |
//! | `admission` | the [`WarmAdmission`], which bounds how many branches warm and how many are awake |
//! | `options` | the [`SupervisorOptions`] |
//! | `launcher` | the [`Launcher`], which starts writers, and the handles on those |
//! | `status` | the types in which users see what a branch is doing |
//! | `errors` | the errors that several modules give |

mod admission;
mod drainer;
mod errors;
mod handoff;
mod instance;
mod launcher;
mod options;
mod reconciler;
mod status;
mod supervisor;

pub use admission::{
    Admission, AdmissionInternal, AdmissionMsg, AdmissionState, Priority, WarmAdmission, WarmPermit,
};
pub use drainer::{DrainStatus, Drainer, Remaining};
pub use instance::{
    HeldInstance, HeldInstanceExt, InstanceActor, InstanceArgs, InstanceInternal, InstanceMsg, InstanceState,
    Retired, StopMode, Waiter, WaiterId,
};
pub use launcher::{
    CLEAN_STOP_TIME, Candidate, InProcessLauncher, LaunchError, Launcher, Observed, RemoteWriter, Worker,
    WriterControl, WriterHandle, WriterInfo,
};
pub use options::SupervisorOptions;
pub use reconciler::{Reconciler, ReconcilerOptions};
pub use status::{
    AwakeReason, InstanceInfo, InstanceStatus, LeaseInfo, LifecycleEvent, LifecycleState, Phase, ScaleState,
    WakeCause, WakeTiming, as_stopped,
};
pub use supervisor::{
    DbSupervisor, Supervisor, SupervisorArgs, SupervisorExt, SupervisorInternal, SupervisorMsg,
    SupervisorState,
};
