//! A small engine: numbered counters, one to a block.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use dormouse_core::sql::{Outcome, Request, Response, Rows, SessionId, SqlEndpoint};
use dormouse_core::{BranchRef, Error, ErrorCode, Result};
use dormouse_store::TimelineId;
use dormouse_writer::{Blocker, Changes, Engine, EngineContext, Profile, RunningEngine, Snapshot};
use parking_lot::Mutex;
use tokio::time::Instant;

/// What [`Counters`] does when it is started.
#[derive(Clone, Copy, Debug, Default)]
pub enum OnStart {
    /// It starts at once.
    #[default]
    Work,
    /// It takes this long, and says nothing meanwhile.
    Take(Duration),
    /// It takes this many seconds, and reports progress after each.
    Restore(u32),
    /// It returns an error.
    Fail,
    /// It panics.
    Panic,
}

/// The engine `counters`.
#[derive(Debug, Default)]
pub struct Counters {
    on_start: Mutex<OnStart>,
    deleted: Mutex<Vec<BranchRef>>,
    reported: Arc<Mutex<Reported>>,
}

/// What every running instance of the engine reports about itself.
#[derive(Debug, Default)]
struct Reported {
    blocker: Option<Blocker>,
    load: Option<CpuLoad>,
}

#[derive(Clone, Copy, Debug)]
struct CpuLoad {
    busy_cores: f64,
    since: Instant,
    /// The busy time up to `since`.
    earlier: Duration,
}

impl Reported {
    fn busy_time(&self) -> Duration {
        self.load.map_or(Duration::ZERO, |load| load.earlier + load.since.elapsed().mul_f64(load.busy_cores))
    }
}

impl Counters {
    /// The kind that databases record.
    pub const KIND: &str = "counters";

    /// An engine that works.
    pub fn new() -> Arc<Self> {
        Arc::default()
    }

    /// Sets what later starts do.
    pub fn on_start(&self, behaviour: OnStart) {
        *self.on_start.lock() = behaviour;
    }

    /// Sets what postpones a handoff.
    pub fn block(&self, blocker: Option<Blocker>) {
        self.reported.lock().blocker = blocker;
    }

    /// Sets how many cores it says that it keeps busy.
    pub fn load(&self, cores: f64) {
        let mut reported = self.reported.lock();
        reported.load =
            Some(CpuLoad { busy_cores: cores, since: Instant::now(), earlier: reported.busy_time() });
    }

    /// The branches that its delete hook was called for.
    pub fn deleted(&self) -> Vec<BranchRef> {
        self.deleted.lock().clone()
    }
}

#[async_trait]
impl Engine for Counters {
    fn kind(&self) -> &str {
        Self::KIND
    }

    async fn start(&self, context: EngineContext) -> Result<Arc<dyn RunningEngine>> {
        let behaviour = *self.on_start.lock();
        match behaviour {
            OnStart::Work => {}
            OnStart::Take(time) => tokio::time::sleep(time).await,
            OnStart::Restore(seconds) => {
                for _ in 0..seconds {
                    tokio::time::sleep(Duration::from_secs(1)).await;
                    context.progress.report();
                }
            }
            OnStart::Fail => return Err(Error::new(ErrorCode::Crashed, "the engine was told to fail")),
            OnStart::Panic => panic!("the engine was told to panic"),
        }
        Ok(Arc::new(RunningCounters {
            context,
            reported: self.reported.clone(),
            write_lock: tokio::sync::Mutex::new(()),
        }))
    }

    async fn delete(&self, target: &BranchRef, _: TimelineId) -> Result<()> {
        self.deleted.lock().push(target.clone());
        Ok(())
    }
}

/// [`Counters`] on one branch.
#[derive(Debug)]
pub struct RunningCounters {
    /// What it was started with.
    pub context: EngineContext,
    reported: Arc<Mutex<Reported>>,
    write_lock: tokio::sync::Mutex<()>,
}

#[async_trait]
impl RunningEngine for RunningCounters {
    async fn blocker(&self, _: &Profile) -> Option<Blocker> {
        self.reported.lock().blocker
    }

    async fn busy_time(&self) -> Option<Duration> {
        Some(self.reported.lock().busy_time())
    }

    /// Adds one to the counter that each byte names, and gives the low byte of each new value.
    async fn call(&self, mut message: Vec<u8>) -> Result<Vec<u8>> {
        for key in &mut message {
            *key = self.add((*key).into()).await? as u8;
        }
        Ok(message)
    }

    fn sql(self: Arc<Self>) -> Option<Arc<dyn SqlEndpoint>> {
        Some(self)
    }
}

/// Each operation, whatever it is, adds one to counter 0 and gives the new value as `affected`.
#[async_trait]
impl SqlEndpoint for RunningCounters {
    async fn run(&self, request: Request) -> Result<Response> {
        let mut results = Vec::new();
        for _ in request.operations.iter() {
            let affected = self.add(0).await?;
            let rows = Rows::default().with_changes(affected, None);
            results.push(Ok(Outcome::Rows(rows)));
        }
        Ok(Response::new(request.state, results))
    }

    fn close(&self, _: SessionId) {}
}

impl RunningCounters {
    /// `engine` as this type.
    pub fn of(engine: &Arc<dyn RunningEngine>) -> Arc<Self> {
        (engine.clone() as Arc<dyn Any + Send + Sync>).downcast().expect("the engine is Counters")
    }

    /// Adds one to a counter, and returns its new value once that is durable.
    pub async fn add(&self, key: u64) -> Result<u64> {
        let _work = self.context.activity.work()?;
        let blocks = &self.context.blocks;
        let write_guard = self.write_lock.lock().await;
        blocks.writable().await?;
        let value = Self::read(&blocks.snapshot()?, key).await? + 1;
        let mut changes = Changes::new();
        changes.put(key, value.to_le_bytes().to_vec());
        let lsn = blocks.stage(changes)?;
        // The lock orders only the staging, so that several adds can share one write to the store.
        drop(write_guard);
        blocks.durable(lsn).await?;
        Ok(value)
    }

    /// A counter's value. One that was never added to is zero.
    pub async fn get(&self, key: u64) -> Result<u64> {
        let _work = self.context.activity.work()?;
        let snapshot = self.context.blocks.snapshot()?;
        let value = Self::read(&snapshot, key).await?;
        self.context.blocks.confirm(snapshot.lsn()).await?;
        Ok(value)
    }

    /// A counter's value in any snapshot.
    pub async fn read(snapshot: &Snapshot, key: u64) -> Result<u64> {
        let block = snapshot.read(key).await?;
        Ok(block.map_or(0, |block| u64::from_le_bytes(block[..].try_into().expect("a counter has 8 bytes"))))
    }
}
