//! The writer: the one holder of a branch's lease, with the log's appender and an engine.
//!
//! It keeps these invariants:
//! - No commit is acknowledged before the store has it under this writer's epoch.
//! - Fenced is final. The writer fails what is in flight, and never uses its epoch again.
//! - A stop ends the engine, and never a commit: what was staged is settled before the lease goes.
//! - Nothing here calls the controller.
//!
//! To write an engine, start at [`Engine`] and [`Blocks`]. To run one, start at [`Writer`].
//!
//! Each module uses only those below it:
//!
//! | module | subject |
//! |---|---|
//! | `writer` | one branch's [`Writer`]: its task from the lease to the release, and its part in a handoff |
//! | `engine` | the [`Engine`] trait, and what an engine is given |
//! | `commit` | [`Blocks`], group commit, flushes and merges |
//! | `lease` | the [`LeaseActor`], which acquires, renews and releases the lease |
//! | `use_watcher` | which of a writer's reports are news to its supervisor |
//! | `activity` | what keeps a writer awake, and how far its stop has gone |
//! | `writer_state` | what a writer reports that seldom changes |
//! | `profile`, `timing` | a writer's size, and its deadlines |
//! | `errors`, `tasks`, [`watch`] | shared errors, an actor's tasks, and a channel that wakes in order |

mod activity;
mod commit;
mod engine;
mod errors;
mod lease;
mod profile;
mod tasks;
mod timing;
mod use_watcher;
pub mod watch;
mod writer;
mod writer_state;

pub use activity::{Activity, ActivityExt, Drain, Exit, Hold, Phase, Report};
pub use commit::{Blocks, LargeCommit, UploadedCommit};
pub use dormouse_store::{Changes, Importer, Snapshot, TimelineId};
pub use engine::{
    BranchSettings, ByteStream, Capabilities, Engine, EngineContext, EngineContextExt, Engines, Export,
    Import, Incoming, Progress, RunningEngine,
};
pub use errors::was_replaced;
pub use lease::{
    BranchLog, LeaseActor, LeaseArgs, LeaseHandle, LeaseInternal, LeaseMsg, LeaseOptions, LeaseState,
    LeaseStatus,
};
pub use profile::{Profile, Profiles};
pub use tasks::Tasks;
pub use timing::Timing;
pub use use_watcher::{Quiet, UseWatcher};
pub use writer::{
    BoxError, Ready, WakeHook, Writer, WriterOptions, WriterOptionsExt, WriterRegistry, until_idle_timeout,
};
pub use writer_state::{Blocker, Intent, SessionPin, WriterState};
