//! Commits of one small row, from one client and from many.

use std::time::Duration;

use crate::bench::Result;
use crate::bench::data::{self, INSERT};
use crate::bench::load::{OpenLoop, closed_loop};
use crate::bench::report::Findings;
use crate::bench::report::Target::{TimesAtLeast, TimesAtMost};
use crate::bench::rig::{PACE, Rig};

const CLIENTS: usize = 64;

pub async fn measure(rig: &Rig, found: &mut Findings) -> Result<()> {
    data::imported(rig, "busy", rig.scale.small).await?;
    let host = rig.host().await?;
    let handle = host.controller.start("busy", "main").await?;
    let sql = handle.sqlite().clone();
    let commit = move |_| {
        let sql = sql.clone();
        async move { Ok(sql.execute(INSERT, ()).await.map(drop)?) }
    };
    commit(0).await?;

    let bare = rig.round_trips(1, PACE).await?;
    // So slow that a commit seldom finds another in flight.
    let pace = PACE.max(Duration::from_secs_f64(2.0 * bare.p50() / 1000.0));
    let (times, _) = OpenLoop::start(pace, rig.scale.samples, commit.clone()).finish().await?;
    found
        .row("commit, one client", times.p50(), "ms")
        .beside("a bare PUT", bare.p50())
        .target(TimesAtMost(1.05));
    found.row("  its p99", times.p99(), "ms").beside("p99 of a bare PUT", bare.p99());

    let alone = closed_loop(1, rig.scale.period, commit.clone()).await?;
    let together = closed_loop(CLIENTS, rig.scale.period, commit).await?;
    (found.row(format!("commits a second, {CLIENTS} clients"), together, "").beside("one client", alone))
        .target(TimesAtLeast(45.0));
    drop(handle);
    host.close().await
}
