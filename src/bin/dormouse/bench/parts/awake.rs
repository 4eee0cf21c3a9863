//! A host that wakes a very large fleet and keeps it awake, on a store that takes only so many writes.

use std::time::{Duration, Instant};

use futures::{StreamExt, TryStreamExt};
use tokio::time::sleep;

use crate::bench::Result;
use crate::bench::data::{self, first_row, fleet_db};
use crate::bench::harness::Harness;
use crate::bench::load::{OpenLoop, concurrently};
use crate::bench::parts::cost;
use crate::bench::report::Target::AtMost;
use crate::bench::report::{Measurements, count};

const WRITES_PER_SECOND: f64 = 500.0;
const READ_INTERVAL: Duration = Duration::from_millis(5);

pub async fn measure(harness: &Harness, results: &mut Measurements) -> Result<()> {
    let size = harness.scale.large_herd;
    data::create_fleet(harness, 0..size).await?;
    // Collecting after the fleet's creation is no part of being idle.
    let objects = harness.backend.objects();
    let timers = objects.list(Some(&"due".into())).map_ok(|timer| timer.location).boxed();
    objects.delete_stream(timers).try_collect::<Vec<_>>().await?;
    let host = harness.host_with(|builder| builder.max_instances(size)).await?;
    let controller = &host.controller;
    host.store.hooks().throttle_writes(WRITES_PER_SECOND);
    let began = Instant::now();
    let wake = async |number| {
        let handle = first_row(controller, &fleet_db(number), "main", 1).await?;
        Ok((handle.epoch(), handle))
    };
    let woken = concurrently(size, wake).await?;
    let waking = began.elapsed();

    // Until the last to wake has had its first heartbeat.
    sleep(2 * harness.scale.period).await;
    let sql = woken[0].1.sqlite().clone();
    let reads = OpenLoop::start(READ_INTERVAL, usize::MAX, move |_| {
        let sql = sql.clone();
        async move { data::read(&sql, 1).await }
    });
    // Whole heartbeats, and a whole pass of the reconciler.
    let idle = 20 * harness.scale.period;
    let ((), requests) = host.store.record(sleep(idle)).await;
    let (reads, _) = reads.stop().await?;
    host.store.hooks().stop_throttling();

    let has_lost = async |number: usize| {
        let lease = controller.status(&fleet_db(number), "main").await?.lease;
        Ok(lease.is_none_or(|lease| lease.epoch != woken[number].0))
    };
    let lost = concurrently(size, has_lost).await?.into_iter().filter(|has_lost| *has_lost).count();
    let fleet = count(size);
    results
        .row(format!("leases lost of {fleet}, at {WRITES_PER_SECOND} writes a second"), lost as f64, "leases")
        .target(AtMost(0.0))
        .detail(format!("woken in {waking:.1?}, and then awake for {idle:?}"));
    let month = cost::dollars_a_month(&requests, idle) / size as f64;
    results.row("  a month of each, awake and idle", 100.0 * month, "cents").target(AtMost(3.0));
    results.row("  p99 of a read meanwhile", reads.p99(), "ms");
    drop(woken);
    host.close().await
}
