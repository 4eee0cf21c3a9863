//! A host that runs its own engine in workers, from its own binary. They outlive its controller, as they
//! would a deploy.
//!
//! `cargo run --example own_workers`

use std::path::Path;
use std::sync::Arc;

use dormouse::engine::{Changes, Engine, EngineContext, RunningEngine, async_trait};
use dormouse::{Controller, ControllerBuilder, Result, WorkerCommand};
use tokio::sync::Mutex;

struct GuestBookEngine;

#[async_trait]
impl Engine for GuestBookEngine {
    fn kind(&self) -> &str {
        "guest-book"
    }

    async fn start(&self, context: EngineContext) -> Result<Arc<dyn RunningEngine>> {
        Ok(Arc::new(GuestBook { context, write_lock: Mutex::new(()) }))
    }
}

struct GuestBook {
    context: EngineContext,
    write_lock: Mutex<()>,
}

#[async_trait]
impl RunningEngine for GuestBook {
    /// Signs the book, which is block 0, and gives all of it.
    async fn call(&self, name: Vec<u8>) -> Result<Vec<u8>> {
        let _work = self.context.activity.work()?;
        let blocks = &self.context.blocks;
        let turn = self.write_lock.lock().await;
        blocks.writable().await?;
        let book = [&blocks.snapshot()?.read(0).await?.unwrap_or_default(), &name[..], b";"].concat();
        let mut changes = Changes::new();
        changes.put(0, book.clone());
        let lsn = blocks.stage(changes)?;
        drop(turn);
        blocks.durable(lsn).await.map(|()| book)
    }
}

/// What the controller and its workers have in common.
fn builder(store: &Path) -> ControllerBuilder {
    Controller::builder(store).default_engine(Arc::new(GuestBookEngine))
}

#[tokio::main]
async fn main() -> Result<()> {
    if let Some(store) = std::env::var_os("GUEST_BOOK_WORKER") {
        return builder(store.as_ref()).run_worker(std::future::pending()).await;
    }
    let store = tempfile::tempdir().expect("there is a temporary folder");
    let this_program = std::env::current_exe().expect("this program can be found");
    let worker = WorkerCommand::new(this_program).env("GUEST_BOOK_WORKER", store.path());

    let old = builder(store.path()).worker_command(worker.clone()).build().await?;
    old.create_database("inn").await?;
    old.start("inn", "main").await?.call(b"hare").await?;
    old.shutdown().await?;

    let new = builder(store.path()).worker_command(worker).build().await?;
    let inn = new.start("inn", "main").await?;
    let book = inn.call(b"hatter").await?;
    println!("epoch {}: {}", inn.epoch(), String::from_utf8_lossy(&book));
    assert_eq!((inn.epoch().get(), &book[..]), (1, &b"hare;hatter;"[..]));
    new.force_stop("inn", "main").await?;
    new.shutdown().await
}
