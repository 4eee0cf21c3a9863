//! What a client can ask of a controller.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use dormouse::engine::Import;
use dormouse::{
    At, BranchRef, BranchUpdate, Controller, Error, ErrorCode, LifecycleState, NewBranch, NewDatabase, Page,
    Result,
};
use dormouse_control::SupervisorExt;
use futures::{StreamExt, TryStreamExt, stream};

use crate::client::Client;
use crate::coverage::Hit;
use crate::oracle::{CommitId, OpId};
use crate::world::{Sim, sleep};

/// A status of a branch that is awake or waking here takes no longer than this, in milliseconds.
const STATUS_WITHIN: u64 = 300;

/// An operation on one branch, or on its database.
#[derive(Clone, Debug)]
pub(crate) struct Op {
    pub target: BranchRef,
    pub kind: Kind,
}

#[derive(Clone, Debug)]
pub(crate) enum Kind {
    /// `rounds` times, `width` commits and a read at once, and then a wait of `gap`.
    Write {
        rounds: u64,
        width: u64,
        gap: u64,
    },
    /// Keeps its snapshot for `wait` before it reads.
    Read {
        wait: u64,
    },
    /// Stays until the lease that it finds would run out, `times` over.
    Linger {
        times: u64,
    },
    Export {
        wait: u64,
    },
    Stop {
        force: bool,
    },
    Status,
    /// Holds the branch awake, changes its profile, and stays for a time.
    Scale {
        profile: &'static str,
        stay: u64,
    },
    /// Drains the host, and cancels that after a time.
    Drain {
        time: u64,
    },
    /// A pre-warm for that time, or else a bare one and an adaptive idle timeout.
    Warm {
        time: Option<u64>,
    },
    Branch {
        from: BranchRef,
        at: At,
        ttl: Option<u64>,
    },
    Reset {
        at: Option<At>,
    },
    Update {
        protected: bool,
        ttl: Option<u64>,
    },
    Delete {
        cascade: bool,
    },
    CreateDatabase,
    Import {
        state: CommitId,
        wait: u64,
    },
    Copy {
        from: BranchRef,
    },
    DeleteDatabase,
    List,
    Gc,
    /// A GC that leaves the deleted branches of other names.
    Purge,
    Check,
    /// Of the name's last delete, or of the earliest that is kept.
    Undelete {
        earliest: bool,
    },
    Backup {
        prune: bool,
    },
    /// Checks the copy, and reads each of its branches.
    ReadBackup,
}

impl Op {
    pub fn name(&self) -> &'static str {
        match self.kind {
            Kind::Write { .. }
            | Kind::Read { .. }
            | Kind::Linger { .. }
            | Kind::Stop { .. }
            | Kind::Status
            | Kind::Scale { .. }
            | Kind::Drain { .. }
            | Kind::Warm { .. }
            | Kind::List => "use",
            Kind::Export { .. } | Kind::Copy { .. } => "export",
            Kind::Branch { .. } => "branch",
            Kind::Reset { .. } => "reset",
            Kind::Update { .. } => "update",
            Kind::Delete { .. } | Kind::DeleteDatabase => "delete",
            Kind::CreateDatabase | Kind::Import { .. } => "create",
            Kind::Gc | Kind::Purge => "gc",
            Kind::Check | Kind::ReadBackup => "check",
            Kind::Undelete { .. } => "undelete",
            Kind::Backup { .. } => "backup",
        }
    }

    /// The other branch that it reads, if it names one.
    pub fn source(&self) -> Option<&BranchRef> {
        match &self.kind {
            Kind::Branch { from, .. } | Kind::Copy { from } => Some(from),
            _ => None,
        }
    }
}

impl fmt::Display for Op {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.kind {
            Kind::Branch { from, at, ttl } => {
                write!(f, "Branch {} from {from} at {at:?}, ttl {ttl:?}", self.target)
            }
            Kind::Copy { from } => write!(f, "Copy {from} to {}", self.target),
            kind => write!(f, "{kind:?} {}", self.target),
        }
    }
}

tokio::task_local! {
    static CURRENT: OpId;
}

/// The operation that this task performs, if it is a client's.
pub(crate) fn current() -> Option<OpId> {
    CURRENT.try_with(|op| *op).ok()
}

/// Performs `op`, and has the oracle judge what comes of it. It may be dropped half way, or panic.
pub(crate) async fn perform(sim: &Sim, controller: &Controller, op: Op) -> Result<()> {
    judged(sim, op.clone(), |id| call(sim.clone(), controller.clone(), id, op)).await
}

/// As [`perform`], with the future that `call` gives.
pub(crate) async fn judged<F>(sim: &Sim, op: Op, call: impl FnOnce(OpId) -> F) -> Result<()>
where
    F: Future<Output = Result<()>> + Send + 'static,
{
    let id = sim.world().began(sim.host, op);
    let cancel = if sim.injects(Hit::Cancel) {
        Some(sim.random(|rng| rng.up_to(30 * sim.plan.latency)))
    } else {
        None
    };
    let work = CURRENT.scope(id, Box::pin(call(id)));
    let work = tokio::spawn(async move {
        match cancel {
            Some(after) => tokio::time::timeout(Duration::from_millis(after), work).await.ok(),
            None => Some(work.await),
        }
    });
    let outcome = work.await.ok().flatten();
    let outcome =
        outcome.unwrap_or_else(|| Err(Error::new(ErrorCode::Crashed, "it was dropped, or panicked")));
    sim.world().ended(id, &outcome);
    outcome
}

async fn call(sim: Sim, controller: Controller, id: OpId, Op { target, kind }: Op) -> Result<()> {
    let db = target.db.as_str();
    let branch = target.branch.as_str();
    match kind {
        Kind::Write { .. } if sim.plan.advertise && sim.random(|rng| rng.percent(30)) => {
            let waker = Arc::new(controller.supervisor().clone());
            Client::of_sessions(sim, id, waker, target).perform(kind).await?;
        }
        Kind::Write { .. } | Kind::Read { .. } | Kind::Linger { .. } => {
            let queued = async {
                sleep(1).await;
                controller.supervisor().admission().queue_depth() > 0
            };
            let (handle, queued) = tokio::join!(controller.supervisor().start(&target), queued);
            let handle = handle?;
            let is_remote = !sim.plan.workers && handle.endpoint().is_some_and(|it| it != sim.endpoint());
            sim.world().hit_if(is_remote, Hit::RemoteStart);
            sim.world().hit_if(queued, Hit::WarmQueued);
            sim.world().hit_if(handle.coalesced() && handle.timing().cache_warm_ms > 0.0, Hit::Coalesced);
            Client::of_handle(sim, id, handle)?.perform(kind).await?;
        }
        Kind::Export { wait } => {
            let export = controller.export(db, branch).await?;
            sleep(wait).await;
            let blocks: Vec<_> = export.bytes.try_collect().await?;
            sim.world().exported(id, &blocks);
        }
        Kind::Stop { force } => {
            let serving = sim.world().serving(&target);
            let status = if force {
                controller.force_stop(db, branch).await
            } else {
                controller.stop(db, branch).await
            }?;
            let awake = matches!(status.state, LifecycleState::Active | LifecycleState::Idle);
            sim.world().hit_if(awake, Hit::StopCancelled);
            if let Some(writer) = serving.filter(|_| status.state == LifecycleState::Cold) {
                sim.world().stopped(id, writer);
            }
        }
        Kind::Status => {
            let is_here =
                controller.instances().iter().any(|it| (&it.db, &it.branch) == (&target.db, &target.branch));
            let began = sim.now();
            let serving = sim.world().serving(&target);
            let status = controller.status(db, branch).await;
            let mut world = sim.world();
            if is_here && world.now > began + STATUS_WITHIN && world.hosts[sim.host].paused_until < began {
                world.judge(Err(format!("the status of {target} was stuck behind the store")));
            }
            let status = status?;
            if let Some(writer) = serving {
                world.status_shown(id, writer, &status);
            }
        }
        Kind::Scale { profile, stay } => {
            let _hold = controller.start(db, branch).await?;
            controller.scale(db, branch, profile).await?;
            sleep(stay).await;
        }
        Kind::Drain { time } => {
            let had_writers = !controller.drain().await?.remaining.is_empty();
            sleep(time).await;
            let status = controller.drain_status();
            sim.world().hit_if(had_writers && status.draining && status.remaining.is_empty(), Hit::Drained);
            controller.cancel_drain();
        }
        Kind::Warm { time } => {
            let was_cold = sim.world().serving(&target).is_none();
            if let Some(time) = time {
                controller.prewarm(db, branch, Duration::from_millis(time)).await?;
            } else {
                let bounds = (Duration::from_millis(20), Duration::from_secs(2));
                controller
                    .update_branch(db, branch, BranchUpdate::default().adaptive_idle_timeout(Some(bounds)))
                    .await?;
                controller.supervisor().prewarm(&target).await?;
            }
            sim.world().hit_if(was_cold, Hit::Prewarmed);
        }
        Kind::Branch { from, at, ttl } => {
            let mut new = NewBranch::new(branch);
            new.ttl = ttl.map(Duration::from_millis);
            controller.create_branch(db, new, from.branch.as_str(), at).await?;
        }
        Kind::Reset { at } => {
            controller.reset_branch(db, branch, at).await?;
        }
        Kind::Update { protected, ttl } => {
            let update = BranchUpdate::default().protected(protected).ttl(ttl.map(Duration::from_millis));
            controller.update_branch(db, branch, update).await?;
        }
        Kind::Delete { cascade } => controller.delete_branch(db, branch, cascade).await?,
        Kind::CreateDatabase => {
            controller.create_database(db).await?;
        }
        Kind::Import { state, wait } => {
            let blocks = sim.world().blocks_of(state);
            let slowly = stream::iter(blocks).then(move |block| async move {
                sleep(wait).await;
                Ok(block)
            });
            controller.import(db, Import::new("a file", slowly.boxed())).await?;
        }
        Kind::Copy { from } => {
            controller.create_database(NewDatabase::new(db).template(from.to_string())).await?;
        }
        Kind::DeleteDatabase => controller.delete_database(db).await?,
        Kind::List => {
            let listed = controller.list_branches(db, &Page::default()).await?.branches;
            listed.iter().try_for_each(|branch| branch.error.clone().map_or(Ok(()), Err))?;
            sim.world().listed(id, &listed);
        }
        Kind::Gc => {
            controller.gc(db).await?;
        }
        Kind::Purge => {
            controller.purge_branch(db, branch).await?;
        }
        Kind::Undelete { earliest } => {
            let id = sim.world().oracle.earliest_kept(&target).filter(|_| earliest);
            controller.undelete(db, branch, id.as_deref()).await?;
        }
        Kind::Backup { prune } => crate::backup::run(&sim, prune).await?,
        Kind::ReadBackup => crate::backup::read(&sim).await?,
        Kind::Check => {
            if let Some(problem) = controller.check(db).await?.problems.first() {
                return Err(Error::new(ErrorCode::Corrupt, problem));
            }
        }
    }
    Ok(())
}
