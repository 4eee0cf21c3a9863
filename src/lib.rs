//! Dormouse lets databases sleep. A database at rest is only bytes in a bucket or a folder. The first
//! query wakes it, idleness stops it, a branch is a pointer, and the store makes sure that only one
//! writer can commit.
//!
//! ```
//! # #[cfg(feature = "sqlite")]
//! # tokio_test::block_on(async {
//! use dormouse::{At, Controller, LifecycleState};
//!
//! let controller = Controller::builder("memory://").build().await?;
//! controller.create_database("shop").await?; // A record. Nothing runs.
//!
//! let shop = controller.start("shop", "main").await?; // Awake until the handle is dropped.
//! shop.sqlite().execute("CREATE TABLE orders (item TEXT)", ()).await?;
//! shop.sqlite().execute("INSERT INTO orders VALUES (?)", ("tea",)).await?; // Durable on return.
//!
//! controller.create_branch("shop", "pr-7", "main", At::Head).await?; // Copies nothing.
//! assert_eq!(controller.status("shop", "pr-7").await?.state, LifecycleState::Cold);
//! controller.shutdown().await?;
//! # Ok::<(), dormouse::Error>(())
//! # }).unwrap();
//! ```
//!
//! Start at [`Controller`]. It installs no signal handler, subscriber or runtime, and several can share a
//! process. [`engine`] has what a host's own engine needs, and [`actors`] the parts underneath.

#[cfg(feature = "server")]
mod api;
mod branch_control;
mod builder;
mod catalog;
#[cfg(feature = "client")]
mod client;
mod controller;
mod handle;
#[cfg(any(feature = "server", feature = "client"))]
mod messages;
mod spelling;
mod types;
mod update;
#[cfg(unix)]
mod worker;

#[cfg(feature = "server")]
pub use api::{Api, ApiBuilder};
#[cfg(all(feature = "server", feature = "client"))]
pub use api::{Gateway, GatewayBuilder};
pub use branch_control::BranchControl;
pub use builder::ControllerBuilder;
#[cfg(feature = "client")]
pub use client::{Client, SqlSession};
pub use controller::Controller;
pub use dormouse_control::{
    DrainStatus, InstanceStatus, LeaseInfo, LifecycleEvent, LifecycleState, Phase, Remaining, ScaleState,
    WakeTiming,
};
#[cfg(feature = "server")]
pub use dormouse_gateway::Limits as GatewayLimits;
#[cfg(all(feature = "server", feature = "postgres"))]
pub use dormouse_gateway::postgres::{PostgresPort, Tls};
#[cfg(feature = "kubernetes")]
pub use dormouse_kubernetes as kubernetes;
#[cfg(feature = "postgres")]
pub use dormouse_postgres as postgres;
#[cfg(feature = "sqlite")]
pub use dormouse_sqlite as sqlite;
pub use dormouse_store::{At, CheckReport, Page, Timestamp, Tuning};
pub use dormouse_wire::{BranchName, BranchRef, DatabaseName, Epoch, Error, ErrorCode, Lsn, Result};
pub use dormouse_writer::{Blocker, Profile};
pub use handle::InstanceHandle;
#[cfg(any(feature = "server", feature = "client"))]
pub use messages::{ClusterInfo, ServerInfo, Started, parse_at};
pub use object_store;
pub use types::{
    BranchInfo, BranchList, DatabaseInfo, DatabaseList, DivergeStats, GcReport, NewBranch, NewDatabase,
};
pub use update::BranchUpdate;
#[cfg(unix)]
pub use worker::WorkerCommand;

/// What a host needs to write an engine of its own.
pub mod engine {
    pub use async_trait::async_trait;
    pub use bytes::Bytes;
    pub use dormouse_writer::{
        Activity, Blocks, BranchSettings, ByteStream, Capabilities, Changes, Engine, EngineContext, Export,
        Hold, Import, Importer, Progress, RunningEngine, Snapshot, TimelineId,
    };
}

/// The crates under [`Controller`], for a host that drives the actors itself or brings its own launcher.
pub mod actors {
    pub use {
        dormouse_control as control, dormouse_link as link, dormouse_store as store, dormouse_wire as wire,
        dormouse_writer as writer,
    };
}
