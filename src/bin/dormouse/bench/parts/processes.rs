//! Real servers: beside many Cold databases, with worker processes, and behind a gateway.

use std::time::Duration;

use dormouse_store::{Store, Unattended};

use super::wake::split;
use crate::bench::data::{self, member};
use crate::bench::front::Front;
use crate::bench::load::{OpenLoop, each, median, ms};
use crate::bench::report::Target::{AddsAtMost, TimesAtMost};
use crate::bench::report::{Findings, count};
use crate::bench::rig::Rig;
use crate::bench::server::{Port, Server};
use crate::bench::{Result, usage};

const FEW: usize = 100;
/// Long enough for a spare worker to be replaced.
const WAKE_PACE: Duration = Duration::from_millis(150);

pub async fn many_cold(rig: &Rig, found: &mut Findings) -> Result<()> {
    // On a real bucket, each database costs several requests.
    let many = if rig.in_memory { rig.scale.cold_fleet } else { rig.scale.cold_fleet.min(2000) };
    let (front, mut made, mut figures) = (Front::open(rig.link())?, 0, Vec::new());
    for size in [FEW, many] {
        let seeder = rig.seeder().await?;
        each(size - made, async |number| {
            Ok(seeder.create_database(&member(made + number)).await.map(drop)?)
        })
        .await?;
        seeder.shutdown().await?;
        made = size;

        let mut rounds = Vec::new();
        for _ in 0..2 * rig.scale.rounds - 1 {
            let start = async {
                let server = Server::serve(&front, "").await?;
                // Its first sweep may end after it is ready.
                tokio::time::sleep(rig.scale.period / 10).await;
                Result::Ok(server)
            };
            let (server, requests) = front.link.record(start).await;
            let server = server?;
            rounds.push([
                ms(server.start_up),
                usage::resident_bytes(server.pid)? / 1e6,
                requests.len() as f64,
            ]);
            server.end().await?;
        }
        let [start_up, resident, requests] = [0, 1, 2].map(|at| median(rounds.iter().map(|round| round[at])));
        let linked = rig.store.clone().wrapped(|_| std::sync::Arc::new(front.link.clone()));
        let store = Store::open_unchecked(linked, Default::default()).await?;
        let (swept, sweep) = front.link.record(store.sweep(&Unattended)).await;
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
    for (at, (work, unit)) in rows.into_iter().enumerate() {
        found
            .row(work, figures[1][at], unit)
            .beside(format!("beside {FEW}"), figures[0][at])
            .target(TimesAtMost(1.2));
    }
    Ok(())
}

/// What one launcher takes.
struct Launch {
    first_row_ms: f64,
    split: String,
    idle_bytes: f64,
    /// On the server's own data port, and through a gateway in another process.
    read_us: [f64; 2],
}

async fn warm_read_us(rig: &Rig, port: &Port) -> Result<f64> {
    port.read("db0").await?;
    let port = port.clone();
    let read = move |_| {
        let port = port.clone();
        async move { port.read("db0").await }
    };
    Ok(1000.0
        * OpenLoop::start(Duration::from_millis(2), 5 * rig.scale.samples, read).finish().await?.0.p50())
}

async fn launch(rig: &Rig, front: &Front, size: usize, flags: &str) -> Result<Launch> {
    let server = Server::serve(front, &format!("--idle-timeout 10m {flags}")).await?;
    // So that what the first wake sets up for all is counted for none.
    server.port.read(&member(2 * size)).await?;
    tokio::time::sleep(rig.scale.period / 3).await;
    let (port, before) = (server.port.clone(), server.proportional_bytes()?);
    let wake = move |number| {
        let port = port.clone();
        async move { port.read(&member(number)).await }
    };
    let (times, _) = OpenLoop::start(WAKE_PACE, size, wake).finish().await?;
    tokio::time::sleep(rig.scale.period * 3 / 2).await;
    let idle_bytes = (server.proportional_bytes()? - before) / size as f64;

    let (client, mut timings) = (server.client()?, Vec::new());
    for number in size..size + size.div_ceil(4) {
        timings.push(client.start(&member(number), "main").await?.timing);
        tokio::time::sleep(WAKE_PACE).await;
    }
    let gateway = server.gateway(front).await?;
    let read_us = [warm_read_us(rig, &server.port).await?, warm_read_us(rig, &gateway.port).await?];
    gateway.end().await?;
    server.close().await?;
    Ok(Launch { first_row_ms: times.p50(), split: split(&timings), idle_bytes, read_us })
}

pub async fn workers(rig: &Rig, found: &mut Findings) -> Result<()> {
    let (size, front) = (rig.scale.samples / 5 + 1, Front::open(rig.link())?);
    data::fleet(rig, 0..2 * size + 1).await?;
    let inside = launch(rig, &front, size, "--launcher in-process").await?;
    let spare = launch(rig, &front, size, "--launcher process").await?;
    let fresh = launch(rig, &front, size, "--launcher process --spare-workers 0").await?;

    found.row("cold first row over HTTP, in process", inside.first_row_ms, "ms").detail(&inside.split);
    (found.row("  in a spare worker", spare.first_row_ms, "ms").beside("in process", inside.first_row_ms))
        .target(AddsAtMost(5.0))
        .detail(&spare.split);
    (found.row("  in a new worker", fresh.first_row_ms, "ms").beside("in process", inside.first_row_ms))
        .detail(&fresh.split);
    found
        .row("memory of an idle worker", spare.idle_bytes / 1e3, "KB")
        .beside("in process", inside.idle_bytes / 1e3);
    found.row("warm read over HTTP, in process", inside.read_us[0], "us");
    for (work, time) in [
        ("  through a gateway process", inside.read_us[1]),
        ("  in a worker", spare.read_us[0]),
        ("  in a worker, through a gateway process", spare.read_us[1]),
    ] {
        found.row(work, time, "us").beside("in process", inside.read_us[0]);
    }
    Ok(())
}
