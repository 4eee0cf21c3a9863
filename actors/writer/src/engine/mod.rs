//! What a writer runs: an [`Engine`] starts on one branch, and gives a [`RunningEngine`].

mod capabilities;
mod context;
mod engines;
mod incoming;
mod traits;
mod transfer;

pub use capabilities::Capabilities;
pub use context::{BranchSettings, EngineContext, EngineContextExt, Progress};
pub use engines::Engines;
pub use incoming::Incoming;
pub use traits::{Engine, RunningEngine};
pub use transfer::{ByteStream, Export, Import};
