//! How long GC and deletes take where there is much to get in their way.

use std::time::Instant;

use dormouse::{At, Controller};
use tokio::time::sleep;

use crate::bench::Result;
use crate::bench::data;
use crate::bench::harness::Harness;
use crate::bench::load::concurrently;
use crate::bench::report::Measurements;
use crate::bench::report::Target::AtMost;

const WRITERS: usize = 3;
const CHAIN: usize = 30;
const LONGEST_SECONDS: f64 = 15.0;

pub async fn measure(harness: &Harness, results: &mut Measurements) -> Result<()> {
    let resets = harness.scale.samples;
    data::create_cold(harness, "busy", harness.scale.medium).await?;
    data::create_fleet(harness, 0..2).await?;
    let seeder = harness.seeder().await?;
    let mut parent = "main".to_owned();
    for depth in 0..CHAIN {
        let child = format!("b{depth}");
        seeder.create_branch("db0", child.as_str(), &parent, At::Head).await?;
        parent = child;
    }
    seeder.create_branch("db1", "child", "main", At::Head).await?;
    for _ in 0..resets {
        seeder.start("db1", "child").await?.sqlite().execute(data::INSERT, ()).await?;
        seeder.reset_branch("db1", "child", None).await?;
    }
    seeder.shutdown().await?;

    let host = harness.host().await?;
    let controller = &host.controller;
    let (slowest, freed) = tokio::select! {
        collected = collect_repeatedly(harness, controller) => collected?,
        stopped = write_and_branch(harness, controller) => return stopped,
    };
    results
        .row(format!("the slowest gc, beside {WRITERS} writers and new branches"), slowest, "s")
        .target(AtMost(LONGEST_SECONDS))
        .detail(format!("{} runs freed {}", harness.scale.rounds, crate::output::size(freed)));
    controller.stop("busy", "main").await?;

    let (cascade, ()) = seconds(controller.delete_branch("db0", "b0", true)).await?;
    results.row(format!("a cascade over a chain of {CHAIN}"), cascade, "s").target(AtMost(LONGEST_SECONDS));
    results.row(format!("gc after {resets} resets"), seconds(controller.gc("db1")).await?.0, "s");
    host.close().await
}

/// The seconds of the slowest run, and the bytes that all freed.
async fn collect_repeatedly(harness: &Harness, controller: &Controller) -> Result<(f64, u64)> {
    let mut slowest: f64 = 0.0;
    let mut freed = 0;
    for _ in 0..harness.scale.rounds {
        sleep(3 * harness.scale.period).await;
        let (took, report) = seconds(controller.gc("busy")).await?;
        slowest = slowest.max(took);
        freed += report.freed_bytes;
    }
    Ok((slowest, freed))
}

/// Upserts 200 random rows at a time from each writer, and makes branches. It ends only with an error.
async fn write_and_branch(harness: &Harness, controller: &Controller) -> Result<()> {
    let upsert = format!(
        "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 200)
         INSERT OR REPLACE INTO t SELECT 1 + abs(random() % {}), randomblob({}) FROM n",
        harness.scale.medium,
        data::ROW_BYTES
    );
    let write = async |_| -> Result<()> {
        let handle = controller.start("busy", "main").await?;
        loop {
            handle.sqlite().execute(upsert.as_str(), ()).await?;
        }
    };
    let branch = async {
        for number in 0_u32.. {
            sleep(harness.scale.period).await;
            controller.create_branch("busy", format!("b{number}").as_str(), "main", At::Head).await?;
        }
        Ok(())
    };
    tokio::try_join!(concurrently(WRITERS, write), branch).map(drop)
}

async fn seconds<T>(work: impl Future<Output = dormouse::Result<T>>) -> Result<(f64, T)> {
    let began = Instant::now();
    let done = work.await?;
    Ok((began.elapsed().as_secs_f64(), done))
}
