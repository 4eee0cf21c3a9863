//! What a branch is doing, as users see it. These are only the types: the supervisor fills them in.

mod awake_reasons;
mod instance_status;
mod lifecycle;
mod listing;
mod wake;

pub use awake_reasons::AwakeReason;
pub use instance_status::{InstanceStatus, LeaseInfo, Phase, ScaleState, as_stopped};
pub use lifecycle::{LifecycleEvent, LifecycleState};
pub use listing::InstanceInfo;
pub(crate) use listing::LoadSample;
pub(crate) use wake::LaunchTimes;
pub use wake::{WakeCause, WakeTiming};
