//! An engine that keeps its data elsewhere, here in one shared SQLite file that stands for any service
//! with transactions. Dormouse decides who may write, and the engine enforces that with the epoch.
//!
//! `cargo run --example external_engine`

use std::sync::Arc;

use dormouse::engine::{Capabilities, Engine, EngineContext, RunningEngine, TimelineId, async_trait};
use dormouse::sqlite::rusqlite::Connection;
use dormouse::{At, BranchRef, Controller, Error, ErrorCode, Result};
use tokio::sync::Mutex;

/// The other service. It has a row for each timeline, with the epoch that may write it.
#[derive(Clone)]
struct Scoreboards(Arc<Mutex<Connection>>);

impl Scoreboards {
    /// Runs a statement, and returns how many rows it changed.
    async fn execute(&self, sql: &str, timeline: TimelineId, epoch: u64) -> Result<usize> {
        let parameters = (timeline.to_string(), epoch as i64);
        let changed = self.0.lock().await.execute(sql, parameters);
        changed.map_err(|error| {
            Error::new(ErrorCode::Unavailable, format!("the scoreboard service failed: {error}"))
        })
    }
}

#[async_trait]
impl Engine for Scoreboards {
    fn kind(&self) -> &str {
        "scoreboard"
    }

    /// A branch of its blocks would not be a branch of its data.
    fn capabilities(&self) -> Capabilities {
        Capabilities::NONE
    }

    async fn start(&self, context: EngineContext) -> Result<Arc<dyn RunningEngine>> {
        // From here on the service refuses every earlier writer, however long that was paused.
        let fence = "INSERT INTO boards VALUES (?1, ?2, 0) ON CONFLICT DO UPDATE SET epoch = max(epoch, ?2)";
        self.execute(fence, context.timeline, context.epoch.get()).await?;
        Ok(Arc::new(Scoreboard { service: self.clone(), context }))
    }

    async fn delete(&self, _: &BranchRef, timeline: TimelineId) -> Result<()> {
        // The row stays, above every epoch, so that a paused writer cannot bring it back.
        let tombstone =
            "INSERT INTO boards VALUES (?1, ?2, NULL) ON CONFLICT DO UPDATE SET epoch = ?2, score = NULL";
        self.execute(tombstone, timeline, i64::MAX as u64).await.map(drop)
    }
}

struct Scoreboard {
    service: Scoreboards,
    context: EngineContext,
}

impl RunningEngine for Scoreboard {}

impl Scoreboard {
    async fn score(&self) -> Result<()> {
        let _work = self.context.activity.work()?;
        self.write().await
    }

    async fn write(&self) -> Result<()> {
        let add = "UPDATE boards SET score = score + 1 WHERE timeline = ?1 AND epoch = ?2";
        match self.service.execute(add, self.context.timeline, self.context.epoch.get()).await? {
            0 => Err(Error::new(ErrorCode::Fenced, "a later writer has the scoreboard; try again")),
            _ => Ok(()),
        }
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    let service = Scoreboards(Arc::new(Mutex::new(Connection::open(folder.path().join("service.db"))?)));
    service
        .0
        .lock()
        .await
        .execute_batch("CREATE TABLE boards (timeline TEXT PRIMARY KEY, epoch INTEGER, score INTEGER)")?;
    let stored = async || {
        service.0.lock().await.query_one("SELECT score FROM boards", [], |row| row.get::<_, Option<i64>>(0))
    };

    let controller =
        Controller::builder("memory://").default_engine(Arc::new(service.clone())).build().await?;
    controller.create_database("darts").await?;
    let first = controller.start("darts", "main").await?.engine::<Scoreboard>()?;
    first.score().await?;
    controller.stop("darts", "main").await?;
    println!("epoch {} was told: {}", first.context.epoch, first.context.blocks.fenced().await);

    controller.start("darts", "main").await?.engine::<Scoreboard>()?.score().await?;
    // A write that the first writer had under way, and that reaches the service only now.
    let late = first.write().await.expect_err("the service knows a later epoch");
    println!("its late write was refused: {late}");
    assert_eq!(stored().await?, Some(2));

    let refusal =
        controller.create_branch("darts", "rematch", "main", At::Head).await.expect_err("it cannot branch");
    println!("a branch was refused: {refusal}");
    controller.delete_database("darts").await?;
    assert_eq!(stored().await?, None);
    Ok(controller.shutdown().await?)
}
