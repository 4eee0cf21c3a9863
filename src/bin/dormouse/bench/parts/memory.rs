//! What databases take while they are awake, and what they leave behind.

use std::time::Duration;

use dormouse::Controller;
use dormouse_control::SupervisorExt;
use dormouse_delayed_store::Latency;

use super::herd::{Herd, leases_lost};
use crate::bench::Result;
use crate::bench::data::{self, fleet_db};
use crate::bench::harness::Harness;
use crate::bench::load::concurrently;
use crate::bench::report::Target::AtMost;
use crate::bench::report::{Measurements, count, number};
use crate::bench::usage::{self, CpuMeter};

/// The first two fill the caches and size the tables.
const CYCLES: usize = 5;
/// Beside the runtime's workers: the main thread, and the one that times the delay.
const OTHER_THREADS: usize = 2;
/// Less than glibc's smallest allocation, so less than any leak in each wake.
const NO_GROWTH_BYTES: f64 = 31.0;

pub async fn awake_and_asleep(harness: &Harness, results: &mut Measurements) -> Result<()> {
    let size = harness.scale.large_herd;
    let pid = std::process::id();
    data::create_fleet(harness, 0..size).await?;
    // A GC would shrink a store that is in this process, and hide any growth.
    let host = harness.host_with(|builder| builder.reconcile_interval(Duration::from_secs(3600))).await?;
    let controller = &host.controller;
    let before = usage::resident_bytes(pid)?;
    // As `dormouse serve` does.
    let _trimming = crate::server::memory::keep_trimmed(controller);
    let mut heaps = Vec::new();
    let mut residents = Vec::new();
    for cycle in 0..CYCLES {
        host.store.set_latency(harness.latency);
        let Herd { handles, failures, .. } = Herd::wake(controller, size).await?;
        if let Some(cause) = failures.into_iter().next() {
            return Err(cause.into());
        }
        if cycle == 0 {
            let cpu = CpuMeter::start()?;
            tokio::time::sleep(harness.scale.idle_period).await;
            let bytes_each = (usage::resident_bytes(pid)? - before) / size as f64;
            let busy = cpu.percent()?;
            results
                .row(
                    format!("memory of each of {} awake, idle databases", count(size)),
                    bytes_each / 1e3,
                    "KB",
                )
                .target(AtMost(300.0));
            results
                .row("  threads of the process", usage::threads()?, "")
                .target(AtMost((usage::cpus() + OTHER_THREADS) as f64));
            results
                .row("  leases lost", leases_lost(controller, &handles).await? as f64, "")
                .target(AtMost(0.0));
            results.row("  how busy the CPUs are", busy, "%");
        }
        drop(handles);
        host.store.set_latency(Latency::default());
        concurrently(size, async |number| Ok(controller.stop(&fleet_db(number), "main").await.map(drop)?))
            .await?;
        // An actor retires after it has answered its stop.
        while !controller.supervisor().instances().is_empty() {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        tokio::time::sleep(harness.scale.period).await;
        heaps.extend(usage::heap_bytes());
        residents.push(usage::resident_bytes(pid)?);
    }
    let series = |bytes: &[f64]| bytes.iter().map(|bytes| number(bytes / 1e6)).collect::<Vec<_>>().join(", ");
    if let [_, second, .., last] = heaps[..] {
        let growth = (last - second) / (size * (CYCLES - 2)) as f64;
        results
            .row("growth of the heap for each wake and sleep", growth, "B")
            .target(AtMost(NO_GROWTH_BYTES))
            .detail(format!("MB after each cycle: {}", series(&heaps)));
    }
    results
        .row("resident memory after they all sleep", residents[CYCLES - 1] / 1e6, "MB")
        .baseline("before they woke", before / 1e6)
        .detail(format!("MB after each cycle: {}", series(&residents)));
    host.close().await
}

pub async fn import(harness: &Harness, results: &mut Measurements) -> Result<()> {
    let file = data::file(harness.scale.large)?;
    let folder = tempfile::tempdir()?;
    // A store in memory would be counted.
    let builder = if harness.in_memory {
        Controller::builder(folder.path())
    } else {
        Controller::builder_with_store(harness.backend.clone())
    };
    let controller = builder.build().await?;
    data::import(&controller, "large", file.path()).await?;
    let work = format!("peak memory of importing {}", data::size(harness.scale.large));
    results.row(work, usage::peak_resident_bytes(std::process::id())? / 1e6, "MB").target(AtMost(256.0));
    Ok(controller.shutdown().await?)
}
