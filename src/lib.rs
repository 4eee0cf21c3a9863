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
mod backup;
mod branch_control;
mod builder;
#[cfg(feature = "client")]
mod client;
mod controller;
#[cfg(any(feature = "server", feature = "client"))]
mod export_frames;
#[cfg(feature = "fleet")]
pub mod fleet;
mod handle;
mod instance_control;
#[cfg(any(feature = "server", feature = "client"))]
mod messages;
#[cfg(any(feature = "server", feature = "client"))]
mod parse;
mod storage;
#[cfg(feature = "test-kit")]
pub mod testing;
mod token;
mod types;
mod unlogged;
mod update;
mod wake;

#[cfg(feature = "server")]
pub use api::{Api, ApiBuilder};
#[cfg(all(feature = "server", feature = "client"))]
pub use api::{Gateway, GatewayBuilder};
pub use backup::{Backup, Restore, check_store};
pub use branch_control::BranchControl;
pub use builder::ControllerBuilder;
#[cfg(feature = "client")]
pub use client::{Client, SqlSession};
pub use controller::Controller;
pub use dormouse_control::{
    AwakeReason, DrainStatus, InstanceInfo, InstanceStatus, LeaseInfo, LifecycleEvent, LifecycleState, Phase,
    Remaining, ScaleState, WakeCause, WakeTiming,
};
pub use dormouse_core::{
    Access, BranchName, BranchRef, DatabaseName, Epoch, Error, ErrorCode, Lsn, Result, Scope, Timestamp,
};
#[cfg(all(feature = "server", feature = "tls"))]
pub use dormouse_gateway::Tls;
#[cfg(all(feature = "server", feature = "postgres"))]
pub use dormouse_gateway::postgres::PostgresPort;
#[cfg(feature = "server")]
pub use dormouse_gateway::{HttpPort, Limits as GatewayLimits};
pub use dormouse_store::{At, BackupProgress, BackupReport, CheckReport, MigrationMark, Page, Tuning};
#[cfg(unix)]
pub use dormouse_workers::WorkerCommand;
pub use dormouse_workers::{RunningWorker, WorkerSpawner, WorkerSpec};
pub use dormouse_writer::{Blocker, BoxError, Profile, SessionPin};
pub use handle::InstanceHandle;
pub use instance_control::{Awake, InstanceControl};
#[cfg(any(feature = "server", feature = "client"))]
pub use messages::{ClusterInfo, ServerInfo, Started};
pub use object_store;
#[cfg(any(feature = "server", feature = "client"))]
pub use parse::parse_at;
pub use token::{NewPrefixToken, NewToken, Token, TokenInfo};
pub use types::{
    BranchInfo, BranchList, DatabaseInfo, DatabaseList, DeletedInfo, DeletedList, DivergeStats, GcReport,
    NewBranch, NewDatabase, Selection, Undeleted, Usage,
};
pub use update::BranchUpdate;
pub use wake::Wake;

/// The SQLite engine, and the client that [`InstanceHandle::sqlite`] gives.
#[cfg(feature = "sqlite")]
pub mod sqlite {
    #[doc(no_inline)]
    pub use dormouse_sqlite::rusqlite;
    pub use dormouse_sqlite::{
        Batch, Column, Executed, Limits, Named, Params, Rows, RunningSqlite, Sqlite, SqliteEngine, Stats,
        ToValue, Transaction, Value, open_import,
    };
}

/// The PostgreSQL engine, which [`ControllerBuilder::postgres`] sets up.
#[cfg(feature = "postgres")]
pub mod postgres {
    pub use dormouse_postgres::Options;
}

/// Writers as Pods, which [`ControllerBuilder::kubernetes`] sets up.
#[cfg(feature = "kubernetes")]
pub mod kubernetes {
    pub use dormouse_kubernetes::Options;
}

/// What a host needs to write an engine of its own. `examples/own_engine.rs` has a whole one.
pub mod engine {
    #[doc(no_inline)]
    pub use async_trait::async_trait;
    #[doc(no_inline)]
    pub use bytes::Bytes;
    pub use dormouse_core::Id;
    pub use dormouse_store::Settings;
    pub use dormouse_writer::{
        Activity, Blocks, BranchSettings, ByteStream, Capabilities, Changes, Engine, EngineContext, Export,
        Hold, Import, Importer, Incoming, LargeCommit, Progress, RunningEngine, Snapshot, TimelineId,
        UploadedCommit,
    };
}

/// The four actors under [`Controller`], for a host that drives them itself or brings its own launcher.
/// `examples/lifecycle.rs` drives them by messages, and `examples/supervision_tree.rs` puts them under a host's own.
///
/// Only what this crate shows is public. The `dormouse-*` crates are its parts, and may change in any release.
pub mod actors {
    #[doc(no_inline)]
    pub use ractor;

    /// [`DbSupervisor`](control::DbSupervisor), [`InstanceActor`](control::InstanceActor),
    /// [`WarmAdmission`](control::WarmAdmission), and the [`Launcher`](control::Launcher) that they run writers through.
    ///
    /// ```
    /// # tokio_test::block_on(async {
    /// let admission = dormouse::actors::control::Admission::spawn(1, 100).await; // One slot, and a queue.
    /// let first = admission.enter().await?;
    /// let second = admission.enter(); // It has joined the queue.
    /// drop(first);
    /// let _second = second.await?;
    /// assert_eq!(admission.slots_in_use(), 1);
    /// # Ok::<(), dormouse::Error>(())
    /// # }).unwrap();
    /// ```
    pub mod control {
        pub use dormouse_control::{
            Admission, AdmissionInternal, AdmissionMsg, AdmissionState, Candidate, DbSupervisor,
            HeldInstance, InProcessLauncher, InstanceActor, InstanceArgs, InstanceInternal, InstanceMsg,
            InstanceState, LaunchError, Launcher, Priority, Retired, StopMode, Supervisor, SupervisorArgs,
            SupervisorInternal, SupervisorMsg, SupervisorOptions, SupervisorState, Waiter, WaiterId,
            WarmAdmission, WarmPermit, Worker, WriterHandle, WriterInfo,
        };
    }

    /// [`LeaseActor`](writer::LeaseActor), and what a launcher gives its writers.
    ///
    /// ```
    /// use dormouse::actors::store::{Backend, Options, Store};
    /// use dormouse::actors::writer::{LeaseHandle, LeaseOptions, Timing};
    ///
    /// # tokio_test::block_on(async {
    /// let store = Store::open(Backend::from_url("memory://")?, Options::default()).await?;
    /// let target: dormouse::BranchRef = "shop".parse()?;
    /// store.create_database(&target.db, "sqlite").await?;
    ///
    /// let spawn = || LeaseHandle::spawn(LeaseOptions::new(store.clone(), target.clone(), Timing::default()));
    /// let first = spawn().await;
    /// let second = spawn().await;
    /// first.acquire(store.find(&target).await?).await?; // It is renewed from now on.
    /// assert!(second.acquire(store.find(&target).await?).await.is_err());
    /// first.release(false).await?;
    /// # Ok::<(), dormouse::Error>(())
    /// # }).unwrap();
    /// ```
    pub mod writer {
        pub use dormouse_writer::watch::Receiver as Watch;
        pub use dormouse_writer::{
            BranchLog, Engines, LeaseActor, LeaseArgs, LeaseHandle, LeaseInternal, LeaseMsg, LeaseOptions,
            LeaseState, LeaseStatus, Profiles, Timing, WriterOptions,
        };
    }

    /// The store that the actors share.
    pub mod store {
        pub use dormouse_store::{Backend, Branch, Error, LeaseConflict, Options, Store};
    }
}
