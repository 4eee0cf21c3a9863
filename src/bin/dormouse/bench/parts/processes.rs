//! Real servers: beside many Cold databases, with worker processes, and behind a gateway.

use std::time::Duration;

use dormouse_store::{NoHooks, StoreExt};

use super::wake::timing_breakdown;
use crate::bench::data::{self, fleet_db};
use crate::bench::harness::Harness;
use crate::bench::load::{OpenLoop, concurrently, medians, ms};
use crate::bench::report::Target::{AddsAtMost, TimesAtMost};
use crate::bench::report::{Measurements, count};
use crate::bench::s3_server::S3Server;
use crate::bench::server::{Server, SqlClient};
use crate::bench::{Result, usage};

const FEW: usize = 100;
/// Long enough for a spare worker to be replaced.
const WAKE_INTERVAL: Duration = Duration::from_millis(150);

pub async fn many_cold(harness: &Harness, results: &mut Measurements) -> Result<()> {
    // On a real bucket, each database costs several requests.
    let many = if harness.in_memory { harness.scale.cold_fleet } else { harness.scale.cold_fleet.min(2000) };
    let s3 = S3Server::open(harness.delayed_store())?;
    let mut made = 0;
    let mut figures = Vec::new();
    for size in [FEW, many] {
        let seeder = harness.seeder().await?;
        concurrently(size - made, async |number| {
            Ok(seeder.create_database(&fleet_db(made + number)).await.map(drop)?)
        })
        .await?;
        seeder.shutdown().await?;
        made = size;

        let mut rounds = Vec::new();
        for _ in 0..2 * harness.scale.rounds - 1 {
            let start = async {
                let server = Server::serve(&s3, "").await?;
                // Its first sweep may end after it is ready.
                tokio::time::sleep(harness.scale.period / 10).await;
                Result::Ok(server)
            };
            let (server, requests) = s3.store.record(start).await;
            let server = server?;
            rounds.push([
                ms(server.start_up),
                usage::resident_bytes(server.pid)? / 1e6,
                requests.len() as f64,
            ]);
            server.end().await?;
        }
        let [start_up, resident, requests] = medians(&rounds);
        let backend = harness.backend.clone().wrapped(|_| std::sync::Arc::new(s3.store.clone()));
        let store = dormouse_store::Config::default().open_unchecked(backend).await?;
        let (swept, sweep) = s3.store.record(store.maintenance().sweep(&NoHooks)).await;
        swept?;
        figures.push([start_up, resident, requests, sweep.len() as f64]);
    }
    let start_up = format!("start-up beside {} Cold databases", count(many));
    let rows = [
        (start_up.as_str(), "ms"),
        ("  its resident memory", "MB"),
        ("  its store requests, up to the first sweep's end", ""),
        ("  the store requests of a sweep", ""),
    ];
    for (figure, (work, unit)) in rows.into_iter().enumerate() {
        results
            .row(work, figures[1][figure], unit)
            .baseline(format!("beside {FEW}"), figures[0][figure])
            .target(TimesAtMost(1.2));
    }
    Ok(())
}

/// What one launcher takes.
struct LauncherFigures {
    first_row_ms: f64,
    breakdown: String,
    idle_bytes: f64,
    /// A warm read on the server's own data port.
    read_us: f64,
    /// The same through a gateway in another process.
    gateway_read_us: f64,
}

async fn warm_read_us(harness: &Harness, sql: &SqlClient) -> Result<f64> {
    sql.read("db0").await?;
    let sql = sql.clone();
    let read = move |_| {
        let sql = sql.clone();
        async move { sql.read("db0").await }
    };
    let (times, _) =
        OpenLoop::start(Duration::from_millis(2), 5 * harness.scale.samples, read).finish().await?;
    Ok(1000.0 * times.p50())
}

async fn measure_launcher(
    harness: &Harness,
    s3: &S3Server,
    size: usize,
    flags: &str,
) -> Result<LauncherFigures> {
    let server = Server::serve(s3, &format!("--idle-timeout 10m {flags}")).await?;
    // So that what the first wake sets up for all is counted for none.
    server.sql.read(&fleet_db(2 * size)).await?;
    tokio::time::sleep(harness.scale.period / 3).await;
    let sql = server.sql.clone();
    let before = server.proportional_bytes()?;
    let wake = move |number| {
        let sql = sql.clone();
        async move { sql.read(&fleet_db(number)).await }
    };
    let (times, _) = OpenLoop::start(WAKE_INTERVAL, size, wake).finish().await?;
    tokio::time::sleep(harness.scale.period * 3 / 2).await;
    let idle_bytes = (server.proportional_bytes()? - before) / size as f64;

    let client = server.client()?;
    let mut timings = Vec::new();
    for number in size..size + size.div_ceil(4) {
        timings.push(client.start(&fleet_db(number), "main").await?.timing);
        tokio::time::sleep(WAKE_INTERVAL).await;
    }
    let gateway = server.gateway(s3).await?;
    let read_us = warm_read_us(harness, &server.sql).await?;
    let gateway_read_us = warm_read_us(harness, &gateway.sql).await?;
    gateway.end().await?;
    server.close().await?;
    Ok(LauncherFigures {
        first_row_ms: times.p50(),
        breakdown: timing_breakdown(&timings),
        idle_bytes,
        read_us,
        gateway_read_us,
    })
}

pub async fn workers(harness: &Harness, results: &mut Measurements) -> Result<()> {
    let size = harness.scale.samples / 5 + 1;
    let s3 = S3Server::open(harness.delayed_store())?;
    data::create_fleet(harness, 0..2 * size + 1).await?;
    let in_process = measure_launcher(harness, &s3, size, "--launcher in-process").await?;
    let spare = measure_launcher(harness, &s3, size, "--launcher process").await?;
    let fresh = measure_launcher(harness, &s3, size, "--launcher process --spare-workers 0").await?;

    results
        .row("cold first row over HTTP, in process", in_process.first_row_ms, "ms")
        .detail(&in_process.breakdown);
    results
        .row("  in a spare worker", spare.first_row_ms, "ms")
        .baseline("in process", in_process.first_row_ms)
        .target(AddsAtMost(5.0))
        .detail(&spare.breakdown);
    results
        .row("  in a new worker", fresh.first_row_ms, "ms")
        .baseline("in process", in_process.first_row_ms)
        .detail(&fresh.breakdown);
    results
        .row("memory of an idle worker", spare.idle_bytes / 1e3, "KB")
        .baseline("in process", in_process.idle_bytes / 1e3);
    results.row("warm read over HTTP, in process", in_process.read_us, "us");
    for (work, time) in [
        ("  through a gateway process", in_process.gateway_read_us),
        ("  in a worker", spare.read_us),
        ("  in a worker, through a gateway process", spare.gateway_read_us),
    ] {
        results.row(work, time, "us").baseline("in process", in_process.read_us);
    }
    Ok(())
}
