//! Staging a branch's commits in order, and much data as a *bulk*: one large commit, which passes the log by.
//!
//! What goes through the log is uploaded twice, since a flush writes it again as a layer. A bulk is uploaded once, but a
//! commit that comes while one is open waits for its end.

use std::sync::Arc;
use std::time::Duration;

use dormouse_core::{Error, ErrorCode, Lsn, Result};
use dormouse_writer::{Blocks, Changes};
use tokio::sync::{Mutex, mpsc};
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

/// Data goes to a bulk only after this much has come with nobody waiting for it. Less would not be worth the delay.
pub(crate) const BULK_AFTER_BYTES: usize = 8 << 20;
/// A bulk that cannot begin in this time, for lack of memory or of a flush, goes through the log after all.
const BEGIN_TIMEOUT: Duration = Duration::from_secs(5);
/// How long the store may refuse a part of a bulk. Then the writer ends.
const PATIENCE: Duration = Duration::from_secs(60);
const RETRY: Duration = Duration::from_millis(50);

/// Every commit of a running branch goes through this, since none may be staged beside a large one. Clones are cheap.
#[derive(Clone)]
pub(crate) struct Stager {
    blocks: Blocks,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    bulk: Option<Bulk>,
    /// Why a bulk was lost. Later commits may name its blocks, so they all fail.
    failure: Option<Error>,
}

struct Bulk {
    /// None once it is ending.
    sender: Option<mpsc::Sender<Changes>>,
    last_key: Option<u64>,
    upload: AbortOnDropHandle<Result<()>>,
}

impl Stager {
    pub fn new(blocks: Blocks) -> Self {
        Self { blocks, state: Arc::default() }
    }

    pub fn blocks(&self) -> &Blocks {
        &self.blocks
    }

    /// Stages a commit after all that was given before, and waits out a store that takes none for now.
    pub async fn stage(&self, changes: &Changes) -> Result<Lsn> {
        let mut state = self.state.lock().await;
        state.end_bulk().await?;
        stage(&self.blocks, changes).await
    }

    /// Takes blocks that need not be staged until the next [`stage`](Self::stage). Their keys should rise from one call
    /// to the next, since each fall begins another bulk.
    pub async fn add_to_bulk(&self, changes: Changes) -> Result<()> {
        let mut state = self.state.lock().await;
        let first_key = changes.iter().next().map(|(key, _)| key);
        let goes_on = |bulk: &Bulk| bulk.sender.is_some() && bulk.last_key < first_key;
        if !state.bulk.as_ref().is_some_and(goes_on) {
            state.end_bulk().await?;
        }
        let bulk = state.bulk.get_or_insert_with(|| Bulk::begin(self.blocks.clone()));
        bulk.last_key = changes.iter().last().map(|(key, _)| key);
        match bulk.sender.as_ref().expect("it is not ending").send(changes).await {
            Ok(()) => Ok(()),
            // The upload has failed, and this tells why.
            Err(_) => state.end_bulk().await,
        }
    }
}

impl State {
    /// Waits until the open bulk is staged. If the future is dropped, the next call goes on waiting.
    async fn end_bulk(&mut self) -> Result<()> {
        if let Some(bulk) = &mut self.bulk {
            bulk.sender = None;
            let ended = (&mut bulk.upload).await;
            self.bulk = None;
            self.failure =
                ended.unwrap_or_else(|cause| Err(Error::new(ErrorCode::Crashed, cause.to_string()))).err();
        }
        self.failure.clone().map_or(Ok(()), Err)
    }
}

impl Bulk {
    fn begin(blocks: Blocks) -> Self {
        let (sender, batches) = mpsc::channel(1);
        let upload = tokio::spawn(async move {
            tokio::select! {
                biased;
                cause = blocks.fenced() => Err(cause),
                uploaded = upload(&blocks, batches) => uploaded.inspect_err(|cause| blocks.crash(cause)),
            }
        });
        Self { sender: Some(sender), last_key: None, upload: AbortOnDropHandle::new(upload) }
    }
}

async fn upload(blocks: &Blocks, mut batches: mpsc::Receiver<Changes>) -> Result<()> {
    let Ok(Ok(mut commit)) = timeout(BEGIN_TIMEOUT, blocks.begin_large()).await else {
        while let Some(batch) = batches.recv().await {
            stage(blocks, &batch).await?;
        }
        return Ok(());
    };
    commit.retry_for(PATIENCE);
    while let Some(batch) = batches.recv().await {
        for (key, block) in batch.iter() {
            commit.set(key, block.cloned()).await?;
        }
    }
    let uploaded = commit.upload().await?;
    once_writable(blocks, || Ok(())).await?;
    uploaded.stage().map(drop)
}

async fn stage(blocks: &Blocks, changes: &Changes) -> Result<Lsn> {
    once_writable(blocks, || blocks.stage(changes.clone())).await
}

/// Runs `write` when the store takes commits. The lease bounds that wait.
async fn once_writable<T>(blocks: &Blocks, write: impl Fn() -> Result<T>) -> Result<T> {
    loop {
        match blocks.writable().await.and_then(|()| write()) {
            Err(error) if error.code() == ErrorCode::Unavailable && blocks.check().is_ok() => {
                tokio::time::sleep(RETRY).await;
            }
            written => return written,
        }
    }
}
