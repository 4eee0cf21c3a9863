//! The writer: the one holder of a branch's lease, with the log's appender and an engine.
//!
//! It keeps these invariants:
//! - No commit is acknowledged before the store has it under this writer's epoch.
//! - Fenced is final. The writer fails what is in flight, and never uses its epoch again.
//! - A stop ends the engine, and never a commit: what was staged is settled before the lease goes.
//! - Nothing here calls the controller.
//!
//! To write an engine, start at [`Engine`] and [`Blocks`]. To run one, start at [`Writer`].
//! [`LeaseActor`] keeps the lease, and can be used by itself.

mod activity;
mod blocks;
mod committer;
mod compactor;
mod engine;
mod flusher;
mod freeze;
mod lease;
mod lifetime;
mod pace;
mod profile;
mod rest;
mod roster;
mod standing;
mod tasks;
mod timing;
pub mod watch;
mod writer;

pub use activity::{Activity, Drain, Exit, Hold, Phase, Report};
pub use blocks::Blocks;
pub use dormouse_store::{Changes, Importer, Snapshot, TimelineId};
pub use engine::{
    BranchSettings, ByteStream, Capabilities, Engine, EngineContext, Engines, Export, Import, Progress,
    RunningEngine,
};
pub use lease::{LeaseActor, LeaseHandle, LeaseMsg, LeaseOptions, LeaseState, LeaseStatus, Publisher};
pub use profile::{Profile, Profiles};
pub use rest::until_idle_timeout;
pub use roster::Roster;
pub use standing::{Blocker, Intent, Standing};
pub use tasks::Tasks;
pub use timing::Timing;
pub use writer::{Ready, Writer, WriterOptions};
