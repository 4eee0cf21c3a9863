//! A host's own engine: an append-only journal, kept in blocks. Sleep, fencing, group commit and branches
//! come with the blocks.
//!
//! `cargo run --example own_engine`

use std::sync::Arc;

use dormouse::engine::{Changes, Engine, EngineContext, RunningEngine, Snapshot, async_trait};
use dormouse::{At, Controller, Result};
use tokio::sync::Mutex;

/// Block 0 has the number of lines, and block `n` has line `n`.
const LENGTH: u64 = 0;

struct JournalEngine;

#[async_trait]
impl Engine for JournalEngine {
    fn kind(&self) -> &str {
        "journal"
    }

    async fn start(&self, context: EngineContext) -> Result<Arc<dyn RunningEngine>> {
        let length = length_of(&context.blocks.snapshot()?).await?;
        Ok(Arc::new(Journal { context, length: Mutex::new(length) }))
    }
}

struct Journal {
    context: EngineContext,
    /// Also the write lock.
    length: Mutex<u64>,
}

impl RunningEngine for Journal {}

impl Journal {
    /// Returns once the line is durable.
    async fn append(&self, line: &str) -> Result<()> {
        let _work = self.context.activity.work()?;
        let blocks = &self.context.blocks;
        let mut length = self.length.lock().await;
        blocks.writable().await?;
        let mut changes = Changes::new();
        changes.put(*length + 1, line.to_owned()).put(LENGTH, (*length + 1).to_le_bytes().to_vec());
        let lsn = blocks.stage(changes)?;
        *length += 1;
        // Unlocked before the wait, so that other appends can share the next request to the store.
        drop(length);
        blocks.durable(lsn).await
    }

    async fn lines(&self) -> Result<Vec<String>> {
        let _work = self.context.activity.work()?;
        let snapshot = self.context.blocks.snapshot()?;
        let mut lines = Vec::new();
        for number in 1..=length_of(&snapshot).await? {
            lines.push(
                String::from_utf8_lossy(&snapshot.read(number).await?.unwrap_or_default()).into_owned(),
            );
        }
        // The snapshot may show a line that is not durable yet, and nobody may see that.
        self.context.blocks.confirm(snapshot.lsn()).await?;
        Ok(lines)
    }
}

async fn length_of(snapshot: &Snapshot) -> Result<u64> {
    let block = snapshot.read(LENGTH).await?;
    Ok(block.and_then(|block| block.first_chunk().copied()).map_or(0, u64::from_le_bytes))
}

#[tokio::main]
async fn main() -> Result<()> {
    let controller = Controller::builder("memory://").default_engine(Arc::new(JournalEngine)).build().await?;
    controller.create_database("diary").await?;

    let main = controller.start("diary", "main").await?;
    main.engine::<Journal>()?.append("woke up").await?;
    controller.create_branch("diary", "what-if", "main", At::Head).await?;
    main.engine::<Journal>()?.append("went back to sleep").await?;
    controller.force_stop("diary", "main").await?;

    let what_if = controller.start("diary", "what-if").await?;
    what_if.engine::<Journal>()?.append("stayed up for tea").await?;

    for (branch, last) in [("main", "went back to sleep"), ("what-if", "stayed up for tea")] {
        let lines = controller.start("diary", branch).await?.engine::<Journal>()?.lines().await?;
        println!("{branch}: {lines:?}");
        assert_eq!(lines, ["woke up", last]);
    }
    controller.shutdown().await
}
