//! What must hold whatever the launcher.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use dormouse_control::SupervisorExt;
use futures::future::try_join_all;
use tokio::time::{Instant, sleep};

use crate::{At, BranchUpdate, Controller, ControllerBuilder, Error, ErrorCode, LifecycleState, Result};

const DB: &str = "conformance";
/// How long any one thing may take to come about.
const PATIENCE: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(20);

/// Checks that a launcher runs writers as Dormouse's own do. The error names the first rule that it broke.
///
/// `builder` must give the same store and launcher each time, with SQLite and the default profiles. The store must be one
/// that two controllers can share, and nothing else may use it. This takes a few seconds, in real time. It checks that:
/// - racing starts on two replicas share one writer, and a missing branch gets none;
/// - a stop, a reset, a delete and an idle timeout each end a writer, and leave no worker;
/// - a change of profile and a drain hand over with no write lost or failed;
/// - a worker outlives its controller, and the next controller adopts it;
/// - a branch whose worker is killed wakes again, with all its rows.
pub async fn check_launcher(builder: impl Fn() -> ControllerBuilder) -> Result<()> {
    let build = async || builder().advertise_url("http://127.0.0.1:0").build().await;
    let first = build().await?;
    let second = build().await?;
    let missing = first.start(DB, "main").await.err().map(|error| error.code());
    require("a start of a missing database is not_found", missing == Some(ErrorCode::NotFound))?;
    first.create_database(DB).await?;

    let workers = rule("racing starts share one writer", racing_starts(&first, &second)).await?;
    rule("a stop on another replica ends a writer", stop(&first, &second)).await?;
    second.shutdown().await?;
    rule("a reset and a delete end a writer", reset_and_delete(&first)).await?;
    let rows = rule("a handoff loses no write", handoffs(&first, workers)).await?;

    let epoch = first.start(DB, "main").await?.epoch();
    first.shutdown().await?;
    let next = build().await?;
    if workers > 0 {
        until("the next controller has adopted the worker", async || Ok(next.instances().len() == 1)).await?;
        require("a worker outlives its controller", next.start(DB, "main").await?.epoch() == epoch)?;
        rule("a branch whose worker is killed wakes again", kill(&next)).await?;
    }
    require("every acknowledged row is there", count_rows(&next, "main").await? == rows)?;
    rule("an idle branch sleeps, and leaves no worker", idle(&next)).await?;
    require("the store is sound", next.check(DB).await?.problems.is_empty())?;
    next.delete_database(DB).await?;
    next.shutdown().await
}

/// Returns how many workers run a branch that is awake: one, or none if writers run in process.
async fn racing_starts(first: &Controller, second: &Controller) -> Result<usize> {
    let starts = [first, second].repeat(8).into_iter().map(|controller| controller.start(DB, "main"));
    let handles = try_join_all(starts).await?;
    let epochs: BTreeSet<_> = handles.iter().map(|handle| handle.epoch()).collect();
    require("they see one epoch", epochs.len() == 1)?;
    handles[1].sqlite().execute("CREATE TABLE t (n INTEGER)", ()).await?;
    // The lease of a writer in process carries its controller's id.
    let holder = first.status(DB, "main").await?.lease.map(|lease| lease.holder);
    let workers = usize::from(holder.is_some_and(|holder| holder != first.id() && holder != second.id()));
    until_workers(first, workers).await?;
    Ok(workers)
}

async fn stop(first: &Controller, second: &Controller) -> Result<()> {
    for (starter, stopper) in [(first, second), (second, first)] {
        starter.start(DB, "main").await?;
        require("the branch is cold", stopper.force_stop(DB, "main").await?.state == LifecycleState::Cold)?;
        until_workers(first, 0).await?;
    }
    Ok(())
}

async fn reset_and_delete(controller: &Controller) -> Result<()> {
    controller.create_branch(DB, "child", "main", At::Head).await?;
    let child = controller.start(DB, "child").await?.sqlite().clone();
    child.execute("INSERT INTO t VALUES (0)", ()).await?;
    controller.reset_branch(DB, "child", None).await?;
    require("the reset undid the row", count_rows(controller, "child").await? == 0)?;
    controller.delete_branch(DB, "child", false).await?;
    let refusal = child.execute("SELECT 1", ()).await.err().map(|error| error.code());
    require("the deleted branch is not_found", refusal == Some(ErrorCode::NotFound))?;
    until_workers(controller, 0).await
}

/// Returns how many rows were written meanwhile.
async fn handoffs(controller: &Controller, workers: usize) -> Result<i64> {
    let handle = controller.start(DB, "main").await?;
    let is_done = AtomicBool::new(false);
    let write = async {
        let mut rows = 0;
        while !is_done.load(Ordering::Relaxed) {
            handle.sqlite().execute("INSERT INTO t VALUES (?)", (rows,)).await?;
            rows += 1;
            sleep(POLL).await;
        }
        Ok(rows)
    };
    let hand_over = async {
        for profile in ["medium", "small"] {
            controller.scale(DB, "main", profile).await?;
            let is_scaled =
                async || Ok(controller.status(DB, "main").await?.current_profile.as_deref() == Some(profile));
            until(&format!("the writer is {profile}"), is_scaled).await?;
        }
        controller.drain().await?;
        until("the drain has replaced the writer", async || {
            Ok(controller.drain_status().remaining.is_empty())
        })
        .await?;
        controller.cancel_drain();
        is_done.store(true, Ordering::Relaxed);
        Ok::<_, Error>(())
    };
    let (rows, ()) = futures::try_join!(write, hand_over)?;
    let epoch = controller.start(DB, "main").await?.epoch();
    require("each took one epoch", epoch.get() == handle.epoch().get() + 3)?;
    until_workers(controller, workers).await?;
    Ok(rows)
}

async fn kill(controller: &Controller) -> Result<()> {
    // It is held, so that the worker does not end by going idle.
    let held = controller.start(DB, "main").await?;
    let before = held.epoch();
    let launcher = &controller.supervisor().options().launcher;
    for worker in launcher.workers().await? {
        launcher.remove(&worker).await;
    }
    until_workers(controller, 0).await?;
    count_rows(controller, "main").await?;
    require("it has a new writer", controller.start(DB, "main").await?.epoch() > before)
}

async fn idle(controller: &Controller) -> Result<()> {
    let mut update = BranchUpdate::default();
    update.set("idle_timeout", "100ms")?;
    controller.update_branch(DB, "main", update).await?;
    let is_cold = async || Ok(controller.status(DB, "main").await?.state == LifecycleState::Cold);
    until("the branch is cold", is_cold).await?;
    until_workers(controller, 0).await
}

async fn count_rows(controller: &Controller, branch: &str) -> Result<i64> {
    controller.start(DB, branch).await?.sqlite().query_one("SELECT count(*) FROM t", ()).await
}

async fn until_workers(controller: &Controller, count: usize) -> Result<()> {
    let launcher = &controller.supervisor().options().launcher;
    until(&format!("the launcher lists {count} of its workers"), async || {
        Ok(launcher.workers().await?.len() == count)
    })
    .await
}

async fn until(what: &str, condition: impl AsyncFn() -> Result<bool>) -> Result<()> {
    let deadline = Instant::now() + PATIENCE;
    while !condition().await? {
        if Instant::now() >= deadline {
            return Err(Error::invalid(format!("gave up after a minute of waiting until {what}")));
        }
        sleep(POLL).await;
    }
    Ok(())
}

async fn rule<T>(name: &str, check: impl Future<Output = Result<T>>) -> Result<T> {
    Box::pin(check).await.map_err(|error| error.context(format_args!("checking that {name}")))
}

fn require(what: &str, holds: bool) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::invalid(format!("expected that {what}"))) }
}
