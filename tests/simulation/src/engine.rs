//! A key-value engine whose every state names itself.
//!
//! Block 0 holds the id of the last commit, and each other block the id of the commit that wrote it. So one
//! read of all the blocks shows whether they are exactly those that some commit left.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use dormouse::engine::{
    Bytes, Capabilities, Changes, Engine, EngineContext, Export, Import, Importer, RunningEngine, Snapshot,
    TimelineId, async_trait,
};
use dormouse::{Blocker, BranchRef, Error, ErrorCode, Lsn, Profile, Result};
use dormouse_core::sql::{Operation, Outcome, Request, Response, Rows, SessionId, SqlEndpoint};
use dormouse_writer::{ActivityExt, watch};
use futures::{StreamExt, TryStreamExt, stream};

use crate::coverage::Hit;
use crate::handoffs::Step;
use crate::oracle::{BLOCKS, CommitId, RequestId, WriterId, commit_in};
use crate::panics;
use crate::world::{Sim, sleep};

/// This many commits take the way of one that is too large for the log.
const LARGE_COMMIT_PERCENT: u64 = 6;

pub(crate) struct Registers(pub Sim);

#[async_trait]
impl Engine for Registers {
    fn kind(&self) -> &str {
        "registers"
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities::NONE.with_branch().with_reset().with_export()
    }

    async fn start(&self, context: EngineContext) -> Result<Arc<dyn RunningEngine>> {
        let sim = self.0.clone();
        let timeline = context.timeline.to_string();
        let epoch = context.epoch.get();
        let head = context.blocks.head().get();
        let writer = sim.world().engine_started(sim.host, &timeline, epoch, head);
        sim.world().handoff_reached(&context.target, Step::Promoting);
        inject_engine_faults(&sim).await?;
        Ok(Arc::new(Running {
            sim,
            context,
            writer,
            turn: Default::default(),
            refused: false.into(),
            draining: false.into(),
            frozen_at: Default::default(),
            reads_until: 0.into(),
            stopping: watch::Sender::new(false),
        }))
    }

    async fn delete(&self, _: &BranchRef, timeline: TimelineId) -> Result<()> {
        inject_engine_faults(&self.0).await?;
        self.0.world().engine_told_of_delete(&timeline.to_string());
        Ok(())
    }

    /// The file comes as one piece for each block, and an empty piece for none.
    async fn import(&self, mut file: Import, blocks: &mut Importer) -> Result<()> {
        for key in 0.. {
            match file.bytes.try_next().await? {
                Some(block) if block.is_empty() => {}
                Some(block) => blocks.put(key, block).await?,
                None => break,
            }
        }
        Ok(())
    }

    async fn export(&self, snapshot: Snapshot) -> Result<Export> {
        let read = move |key| {
            let snapshot = snapshot.clone();
            async move { Ok(snapshot.read(key).await?.unwrap_or_default()) }
        };
        Ok(Export::new(None, stream::iter(0..BLOCKS as u64).then(read).boxed()))
    }
}

/// An empty block is a removal.
fn changes(written: Vec<(u64, Bytes)>) -> Changes {
    let mut changes = Changes::new();
    for (key, block) in written {
        if block.is_empty() {
            changes.remove(key)
        } else {
            changes.put(key, block)
        };
    }
    changes
}

async fn inject_engine_faults(sim: &Sim) -> Result<()> {
    if sim.injects(Hit::EnginePanic) {
        panics::inject();
    }
    if sim.injects(Hit::EngineFailure) {
        if sim.random(|rng| rng.percent(50)) {
            return Err(Error::new(ErrorCode::Crashed, "the engine was made to fail"));
        }
        sleep(sim.random(|rng| rng.within(0..=4000))).await;
    }
    Ok(())
}

/// [`Registers`] on one branch.
pub(crate) struct Running {
    sim: Sim,
    context: EngineContext,
    writer: WriterId,
    /// The write lock.
    turn: tokio::sync::Mutex<()>,
    /// The writer has said that it is fenced.
    refused: AtomicBool,
    /// It has crashed or been asked to stop, and so does not stop for idleness.
    draining: AtomicBool,
    frozen_at: parking_lot::Mutex<Option<u64>>,
    /// When its longest read ends.
    reads_until: AtomicU64,
    stopping: watch::Sender<bool>,
}

/// What the engine takes for SQL.
#[derive(Clone, Copy)]
pub(crate) enum Statement {
    Commit,
    Read { wait: u64 },
}

impl Statement {
    pub fn text(self, id: RequestId) -> String {
        match self {
            Self::Commit => format!("{id} commit"),
            Self::Read { wait } => format!("{id} read {wait}"),
        }
    }

    fn parse(text: &str) -> Option<(RequestId, Self)> {
        match text.split(' ').collect::<Vec<_>>()[..] {
            [id, "commit"] => Some((id.parse().ok()?, Self::Commit)),
            [id, "read", wait] => Some((id.parse().ok()?, Self::Read { wait: wait.parse().ok()? })),
            _ => None,
        }
    }
}

#[async_trait]
impl SqlEndpoint for Running {
    /// Its one result has the commit that it made or read as `affected`.
    async fn run(&self, Request { state, operations, .. }: Request) -> Result<Response> {
        let [Operation::Sequence(text)] = &operations[..] else { panic!("no client sent {operations:?}") };
        let (id, statement) = Statement::parse(text).expect("a client wrote it");
        self.sim.world().request_reached(id, self.writer);
        let mut stopping = self.stopping.subscribe();
        let commit = tokio::select! {
            biased;
            commit = self.execute(statement, Some(id)) => commit?,
            // As SQLite does, it ends a long read at its stop.
            _ = stopping.wait_for(|stopping| *stopping), if matches!(statement, Statement::Read { .. }) => {
                return Err(Error::new(ErrorCode::Stopped, "the engine has stopped"));
            }
        };
        self.sim.world().request_answered(id, commit);
        let rows = Rows::default().with_changes(commit as u64, None);
        Ok(Response::new(state, vec![Ok(Outcome::Rows(rows))]))
    }

    /// It keeps nothing for a session.
    fn close(&self, _: SessionId) {}
}

#[async_trait]
impl RunningEngine for Running {
    fn drain(&self) {
        self.draining.store(true, Ordering::Relaxed);
    }

    fn resume(&self) {
        self.draining.store(false, Ordering::Relaxed);
    }

    async fn blocker(&self, _: &Profile) -> Option<Blocker> {
        let mut world = self.sim.world();
        if self.frozen_at.lock().is_none() {
            world.handoff_reached(&self.context.target, Step::Postponed);
        }
        let is_blocked = self.sim.plan.sees_blockers && world.now < self.reads_until.load(Ordering::Relaxed);
        world.hit_if(is_blocked, Hit::Postponed);
        is_blocked.then_some(Blocker::LongTransaction)
    }

    fn freeze(&self) {
        *self.frozen_at.lock() = Some(self.sim.now());
        self.sim.world().handoff_reached(&self.context.target, Step::Frozen);
    }

    fn thaw(&self) {
        let began = self.frozen_at.lock().take().expect("it was frozen");
        self.sim.world().freeze_ended(self.sim.host, began, false);
    }

    async fn stop(&self) {
        let report = self.context.activity.reports().borrow().clone();
        if report.state.handed_over {
            let mut world = self.sim.world();
            // A stop that is cut short is followed by another.
            if let Some(began) = self.frozen_at.lock().take() {
                world.freeze_ended(self.sim.host, began, true);
                world.handoff_reached(&self.context.target, Step::Switching);
            }
            if report.work > 0 {
                world.judge(Err(format!("{} handed over with work under way", self.context.target)));
            }
        } else if !self.draining.load(Ordering::Relaxed) && self.context.blocks.check().is_ok() {
            self.sim.world().stopped_as_idle(self.writer, report.work);
        }
        self.stopping.send_replace(true);
        let _ = inject_engine_faults(&self.sim).await;
    }

    fn sql(self: Arc<Self>) -> Option<Arc<dyn SqlEndpoint>> {
        Some(self)
    }
}

impl Running {
    pub fn writer(&self) -> WriterId {
        self.writer
    }

    /// Gives the commit that it made or read.
    pub async fn execute(&self, statement: Statement, request: Option<RequestId>) -> Result<CommitId> {
        match statement {
            Statement::Commit => self.commit(request).await,
            Statement::Read { wait } => self.read(wait).await,
        }
    }

    /// Writes or removes a few blocks.
    async fn commit(&self, request: Option<RequestId>) -> Result<CommitId> {
        let _work = self.context.activity.work()?;
        let blocks = &self.context.blocks;
        let turn = self.turn.lock().await;
        blocks.writable().await?;
        let snapshot = self.snapshot()?;
        let head = snapshot.read(0).await?.unwrap_or_default();
        let (id, written) = self.sim.world().new_commit(commit_in(&head));
        let is_large = self.sim.random(|rng| rng.percent(LARGE_COMMIT_PERCENT));
        let lsn = if is_large {
            self.stage_large(written).await.inspect_err(|_| self.sim.world().hit(Hit::LargeAbandoned))?
        } else {
            blocks.stage(changes(written))?
        };
        drop(turn);
        self.sim.world().staged(self.writer, id, lsn.get());
        if let Some(request) = request {
            self.sim.world().request_staged(request, self.writer, id, lsn.get());
        }
        if self.sim.random(|rng| rng.percent(10)) && self.sim.injects(Hit::EngineFailure) {
            self.draining.store(true, Ordering::Relaxed);
            blocks.crash("it was made to");
        }
        let outcome = blocks.durable(lsn).await;
        self.sim.world().answered(self.writer, id, lsn.get(), &outcome);
        let is_unknown = outcome.as_ref().is_err_and(|error| error.code() == ErrorCode::OutcomeUnknown);
        self.sim.world().hit_if(is_large && is_unknown, Hit::LargeUnknown);
        outcome.map(|()| id)
    }

    async fn stage_large(&self, written: Vec<(u64, Bytes)>) -> Result<Lsn> {
        let mut commit = self.context.blocks.begin_large().await?;
        for (key, block) in changes(written).iter() {
            commit.set(key, block.cloned()).await?;
        }
        commit.upload().await?.stage()
    }

    /// Takes a snapshot, waits, and then reads every block of it.
    async fn read(&self, wait: u64) -> Result<CommitId> {
        let _work = self.context.activity.work()?;
        let snapshot = self.snapshot()?;
        let merges = self.sim.world().merges_of(self.writer);
        if wait > 0 {
            self.reads_until.fetch_max(self.sim.now() + wait, Ordering::Relaxed);
            sleep(wait).await;
        }
        let mut blocks = Vec::new();
        let keys = Vec::from_iter(0..BLOCKS as u64);
        if self.sim.random(|rng| rng.percent(25)) {
            blocks.extend(snapshot.read_many(&keys).await?.into_iter().map(Option::unwrap_or_default));
        } else {
            for key in keys {
                blocks.push(snapshot.read(key).await?.unwrap_or_default());
            }
        }
        self.context.blocks.confirm(snapshot.lsn()).await?;
        let mut world = self.sim.world();
        let merged = world.merges_of(self.writer) > merges;
        world.hit_if(merged, Hit::ReadAcrossMerge);
        world.shown(self.writer, snapshot.lsn().get(), &blocks);
        Ok(commit_in(&blocks[0]))
    }

    /// Asks for a snapshot just as the lease runs out, unless it is renewed by then.
    pub async fn read_at_deadline(&self) -> Result<()> {
        let left = self.sim.world().lease_left(self.writer);
        sleep(left).await;
        self.snapshot().map(drop)
    }

    fn snapshot(&self) -> Result<Snapshot> {
        let snapshot =
            self.context.blocks.snapshot().inspect_err(|_| self.refused.store(true, Ordering::Relaxed))?;
        self.sim.world().snapshot_taken(
            self.writer,
            snapshot.lsn().get(),
            self.refused.load(Ordering::Relaxed),
        );
        Ok(snapshot)
    }
}
