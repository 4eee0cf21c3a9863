//! Commits of one small row, from one client and from many.

use std::time::Duration;

use crate::bench::Result;
use crate::bench::data::{self, INSERT};
use crate::bench::harness::{CALL_INTERVAL, Harness};
use crate::bench::load::{OpenLoop, closed_loop};
use crate::bench::report::Measurements;
use crate::bench::report::Target::{TimesAtLeast, TimesAtMost};

const CLIENTS: usize = 64;

pub async fn measure(harness: &Harness, results: &mut Measurements) -> Result<()> {
    data::create_cold(harness, "busy", harness.scale.small).await?;
    let host = harness.host().await?;
    let handle = host.controller.start("busy", "main").await?;
    let sql = handle.sqlite().clone();
    let commit = move |_| {
        let sql = sql.clone();
        async move {
            sql.execute(INSERT, ()).await?;
            Ok(())
        }
    };
    commit(0).await?;

    let bare = harness.round_trips(1, CALL_INTERVAL).await?;
    // So slow that a commit seldom finds another in flight.
    let interval = CALL_INTERVAL.max(Duration::from_secs_f64(2.0 * bare.p50() / 1000.0));
    let (times, _) = OpenLoop::start(interval, harness.scale.samples, commit.clone()).finish().await?;
    results
        .row("commit, one client", times.p50(), "ms")
        .baseline("a bare PUT", bare.p50())
        .target(TimesAtMost(1.05));
    results.row("  its p99", times.p99(), "ms").baseline("p99 of a bare PUT", bare.p99());

    let alone = closed_loop(1, harness.scale.period, commit.clone()).await?;
    let together = closed_loop(CLIENTS, harness.scale.period, commit).await?;
    results
        .row(format!("commits a second, {CLIENTS} clients"), together, "")
        .baseline("one client", alone)
        .target(TimesAtLeast(45.0));
    drop(handle);
    host.close().await
}
