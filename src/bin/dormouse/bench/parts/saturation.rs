//! Herds under each value of `max_concurrent_warms`, to find where more at once stops paying.

use std::time::Duration;

use super::herd::{Bystanders, Herd};
use crate::bench::Result;
use crate::bench::data::{self, member};
use crate::bench::front::Front;
use crate::bench::load::{OpenLoop, burst};
use crate::bench::report::{Findings, Plot, count, number};
use crate::bench::rig::Rig;
use crate::bench::server::Server;
use crate::bench::usage::{self, CpuMeter};

pub async fn measure(rig: &Rig, found: &mut Findings) -> Result<()> {
    let herd = rig.scale.herd;
    data::fleet(rig, 0..4 * herd + 2).await?;
    let quick = rig.scale.rounds == 1;
    let per_cpu: &[usize] = if quick { &[16, 64] } else { &[16, 32, 64, 128, 256, 512] };
    for size in [herd, 4 * herd] {
        let mut points = Vec::new();
        for warms in per_cpu.iter().map(|warms| warms * usage::cpus()) {
            let host = rig.host_with(|builder| builder.max_concurrent_warms(warms)).await?;
            let bystanders = Bystanders::wake(&host.controller, 4 * herd).await?;
            let (woken, [reads, commits]) = bystanders.during(Herd::wake(&host.controller, size)).await?;
            let Herd { ms, cpu_percent, handles, failures } = woken?;
            let detail = format!(
                "{}, of a commit {}",
                load(cpu_percent, failures.len(), reads.p99()),
                number(commits.p99())
            );
            found
                .row(format!("{} in process, {} at a time", count(size), count(warms)), ms, "ms")
                .detail(detail);
            points.push((warms as f64, ms));
            drop((handles, bystanders));
            host.close().await?;
        }
        found.curve(Plot::Saturation, format!("{} in process", count(size)), points);
    }

    let front = Front::open(rig.link())?;
    let per_cpu: &[usize] = if quick { &[1, 4] } else { &[1, 2, 4, 8, 16, 32] };
    for size in [herd / 20 + 1, herd / 5] {
        let mut points = Vec::new();
        for warms in per_cpu.iter().map(|warms| warms * usage::cpus()) {
            let (ms, detail) = of_workers(&front, size, warms).await?;
            found
                .row(format!("{} in workers, {} at a time", count(size), count(warms)), ms, "ms")
                .detail(detail);
            points.push((warms as f64, ms));
        }
        found.curve(Plot::Saturation, format!("{} in workers", count(size)), points);
    }
    Ok(())
}

fn load(cpu_percent: f64, failures: usize, read_p99: f64) -> String {
    format!("CPUs {cpu_percent:.0}% busy; {failures} failed; p99 of a warm read {}", number(read_p99))
}

async fn of_workers(front: &Front, size: usize, warms: usize) -> Result<(f64, String)> {
    let server = Server::serve(front, &format!("--launcher process --max-concurrent-warms {warms}")).await?;
    let port = server.port.clone();
    let read = move |number| {
        let port = port.clone();
        async move { port.read(&member(number)).await }
    };
    read(size).await?;
    let (bystander, cpu) = (read.clone(), CpuMeter::start()?);
    let reads = OpenLoop::start(Duration::from_millis(10), usize::MAX, move |_| bystander(size));
    let (ms, answers) = burst((0..size).map(read)).await;
    let (busy, (reads, _)) = (cpu.percent()?, reads.stop().await?);
    server.close().await?;
    Ok((ms, load(busy, answers.iter().filter(|answer| answer.is_err()).count(), reads.p99())))
}
