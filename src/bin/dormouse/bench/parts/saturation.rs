//! Herds under each value of `max_concurrent_warms`, to find where more at once stops paying.

use std::time::Duration;

use super::herd::{BackgroundLoad, BackgroundTimes, Herd};
use crate::bench::Result;
use crate::bench::data::{self, fleet_db};
use crate::bench::harness::Harness;
use crate::bench::load::{OpenLoop, burst};
use crate::bench::report::{Measurements, Plot, count, number};
use crate::bench::s3_server::S3Server;
use crate::bench::server::Server;
use crate::bench::usage::{self, CpuMeter};

pub async fn measure(harness: &Harness, results: &mut Measurements) -> Result<()> {
    let herd = harness.scale.herd;
    data::create_fleet(harness, 0..4 * herd + 2).await?;
    let quick = harness.scale.rounds == 1;
    let per_cpu: &[usize] = if quick { &[16, 64] } else { &[16, 32, 64, 128, 256, 512] };
    for size in [herd, 4 * herd] {
        let mut points = Vec::new();
        for warms in per_cpu.iter().map(|warms| warms * usage::cpus()) {
            let host = harness.host_with(|builder| builder.max_concurrent_warms(warms)).await?;
            let background = BackgroundLoad::wake(&host.controller, 4 * herd).await?;
            let (woken, BackgroundTimes { reads, commits }) =
                background.during(Herd::wake(&host.controller, size)).await?;
            let Herd { ms, cpu_percent, handles, failures, .. } = woken?;
            let detail = format!(
                "{}, of a commit {}",
                describe_load(cpu_percent, failures.len(), reads.p99()),
                number(commits.p99())
            );
            results
                .row(format!("{} in process, {} at a time", count(size), count(warms)), ms, "ms")
                .detail(detail);
            points.push((warms as f64, ms));
            drop(handles);
            drop(background);
            host.close().await?;
        }
        results.curve(Plot::Saturation, format!("{} in process", count(size)), points);
    }

    let s3 = S3Server::open(harness.delayed_store())?;
    let per_cpu: &[usize] = if quick { &[1, 4] } else { &[1, 2, 4, 8, 16, 32] };
    for size in [herd / 20 + 1, herd / 5] {
        let mut points = Vec::new();
        for warms in per_cpu.iter().map(|warms| warms * usage::cpus()) {
            let (ms, detail) = herd_in_workers(&s3, size, warms).await?;
            results
                .row(format!("{} in workers, {} at a time", count(size), count(warms)), ms, "ms")
                .detail(detail);
            points.push((warms as f64, ms));
        }
        results.curve(Plot::Saturation, format!("{} in workers", count(size)), points);
    }
    Ok(())
}

fn describe_load(cpu_percent: f64, failures: usize, read_p99: f64) -> String {
    format!("CPUs {cpu_percent:.0}% busy; {failures} failed; p99 of a warm read {}", number(read_p99))
}

async fn herd_in_workers(s3: &S3Server, size: usize, warms: usize) -> Result<(f64, String)> {
    let server = Server::serve(s3, &format!("--launcher process --max-concurrent-warms {warms}")).await?;
    let sql = server.sql.clone();
    let read = move |number| {
        let sql = sql.clone();
        async move { sql.read(&fleet_db(number)).await }
    };
    read(size).await?;
    let background_read = read.clone();
    let cpu = CpuMeter::start()?;
    let reads = OpenLoop::start(Duration::from_millis(10), usize::MAX, move |_| background_read(size));
    let (ms, answers) = burst((0..size).map(read)).await;
    let busy = cpu.percent()?;
    let (reads, _) = reads.stop().await?;
    server.close().await?;
    let failures = answers.iter().filter(|answer| answer.is_err()).count();
    Ok((ms, describe_load(busy, failures, reads.p99())))
}
