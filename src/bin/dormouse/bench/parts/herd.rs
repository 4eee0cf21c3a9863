//! Many starts at once: of one Cold database, and of one each.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use dormouse::{Controller, InstanceHandle, WakeTiming};
use dormouse_delayed_store::{Recorded, Request, Verb};
use futures::future::try_join_all;
use object_store::ObjectStoreExt;
use object_store::path::Path;
use tokio::sync::Semaphore;

use super::wake::timing_breakdown;
use crate::bench::Result;
use crate::bench::data::{self, INSERT, first_row, fleet_db};
use crate::bench::harness::{Harness, bare_put};
use crate::bench::load::{Latencies, OpenLoop, burst, median, on_own_thread};
use crate::bench::report::Target::{AddsAtMost, AtMost, TimesAtMost};
use crate::bench::report::{Measurements, Plot, count};
use crate::bench::usage::CpuMeter;

/// The sizes of herd, by powers of ten.
pub fn sizes(largest: usize) -> impl Iterator<Item = usize> {
    (0..).map(|power| 10_usize.pow(power)).take_while(move |size| *size < largest).chain([largest])
}

pub async fn one_database(harness: &Harness, results: &mut Measurements) -> Result<()> {
    data::create_fleet(harness, 0..1).await?;
    let mut points = Vec::new();
    for clients in sizes(harness.scale.large_herd) {
        let mut times = Vec::new();
        for _ in 0..2 * harness.scale.rounds - 1 {
            let host = harness.host().await?;
            let query = |_| {
                let controller = host.controller.clone();
                async move { first_row(&controller, "db0", "main", 1).await.map(drop) }
            };
            let (time, answers) = burst((0..clients).map(query)).await;
            answers.into_iter().collect::<Result<()>>()?;
            times.push(time);
            host.close().await?;
        }
        let median_ms = median(times);
        points.push((clients as f64, median_ms));
        if clients == harness.scale.herd {
            let work = format!("{} clients, one Cold database: last answer", count(clients));
            results.row(work, median_ms, "ms").baseline("one client", points[0].1).target(TimesAtMost(2.0));
        }
    }
    results.curve(Plot::Herd, "N clients of one database", points);
    Ok(())
}

/// The first databases of the fleet, woken at once.
pub struct Herd {
    pub ms: f64,
    pub cpu_percent: f64,
    pub handles: Vec<InstanceHandle>,
    pub failures: Vec<String>,
    /// What all the starts waited together, by their callers' own clocks.
    pub waited_ms: f64,
}

impl Herd {
    pub async fn wake(controller: &Controller, size: usize) -> Result<Self> {
        let controller = controller.clone();
        let query = move |number| {
            let controller = controller.clone();
            async move {
                let db = fleet_db(number);
                let began = Instant::now();
                let handle = controller.start(&db, "main").await?;
                let waited = began.elapsed();
                data::read(handle.sqlite(), 1).await?;
                Result::Ok((handle, waited))
            }
        };
        let cpu = CpuMeter::start()?;
        let (ms, answers) = on_own_thread(move || burst((0..size).map(query))).await?;
        let cpu_percent = cpu.percent()?;
        let mut herd = Self { ms, cpu_percent, handles: Vec::new(), failures: Vec::new(), waited_ms: 0.0 };
        for answer in answers {
            match answer {
                Ok((handle, waited)) => {
                    herd.handles.push(handle);
                    herd.waited_ms += waited.as_secs_f64() * 1000.0;
                }
                Err(cause) => herd.failures.push(cause.to_string()),
            }
        }
        Ok(herd)
    }
}

/// How many of these no longer have the writer that they started with.
pub async fn leases_lost(controller: &Controller, handles: &[InstanceHandle]) -> Result<usize> {
    let mut lost = 0;
    for handle in handles {
        let lease = controller.status(handle.target().db.as_str(), "main").await?.lease;
        if lease.is_none_or(|lease| lease.epoch != handle.epoch() || lease.ttl_remaining_ms == 0) {
            lost += 1;
        }
    }
    Ok(lost)
}

/// The requests of one wake, in stages: each waits for an answer to the stage before it.
struct WakeTrace(Vec<Vec<Request>>);

impl WakeTrace {
    async fn record(harness: &Harness) -> Result<Self> {
        let host = harness.host().await?;
        let (woken, requests) = host.store.record(first_row(&host.controller, "db0", "main", 1)).await;
        drop(woken?);
        host.close().await?;
        let mut stages: Vec<Vec<Recorded>> = Vec::new();
        for recorded in requests {
            if !recorded.request.key.split('/').any(|part| part == "db0") {
                continue;
            }
            let overlaps = |other: &Recorded| other.answered.is_some_and(|answered| recorded.sent < answered);
            match stages.last_mut() {
                Some(stage) if stage.iter().all(overlaps) => stage.push(recorded),
                _ => stages.push(vec![recorded]),
            }
        }
        let without_times =
            |stage: Vec<Recorded>| stage.into_iter().map(|recorded| recorded.request).collect();
        Ok(Self(stages.into_iter().map(without_times).collect()))
    }

    /// The milliseconds to make its requests `times` over, for `at_once` wakes at a time, and do nothing else.
    async fn replay(self: &Arc<Self>, harness: &Harness, times: usize, at_once: usize) -> Result<f64> {
        let largest = self.0.iter().flatten().map(|request| request.bytes as usize).max().unwrap_or_default();
        let content = Bytes::from(vec![0; largest + 1]);
        let key = Path::from("bare/content");
        harness.backend.objects().put(&key, content.clone().into()).await?;
        let store = harness.delayed_store();
        let slots = Arc::new(Semaphore::new(at_once));
        let wake = |_| {
            let trace = self.clone();
            let store = store.clone();
            let slots = slots.clone();
            let content = content.clone();
            let key = key.clone();
            async move {
                let _slot = slots.acquire().await?;
                for stage in &trace.0 {
                    let mut requests = Vec::new();
                    for &Request { verb, bytes, .. } in stage {
                        let store = &store;
                        let content = &content;
                        let key = &key;
                        requests.push(async move {
                            match verb {
                                Verb::Put => bare_put(store, content.slice(..bytes as usize)).await,
                                _ => Ok(store.get_range(key, 0..bytes.max(1)).await.map(drop)?),
                            }
                        });
                    }
                    try_join_all(requests).await?;
                }
                Ok(())
            }
        };
        let (time, answers) = burst((0..times).map(wake)).await;
        answers.into_iter().collect::<Result<()>>()?;
        Ok(time)
    }
}

/// Load on two databases that are awake: one is read, and the other written. Reads of the written database
/// would wait for its commits.
pub struct BackgroundLoad {
    reader: InstanceHandle,
    writer: InstanceHandle,
}

pub struct BackgroundTimes {
    pub reads: Latencies,
    pub commits: Latencies,
}

impl BackgroundLoad {
    /// Wakes the fleet's databases `first` and `first + 1`.
    pub async fn wake(controller: &Controller, first: usize) -> Result<Self> {
        let wake = async |number| first_row(controller, &fleet_db(number), "main", 1).await;
        Ok(Self { reader: wake(first).await?, writer: wake(first + 1).await? })
    }

    /// What `work` gives, and the times of the reads and of the commits meanwhile.
    pub async fn during<T>(&self, work: impl Future<Output = T>) -> Result<(T, BackgroundTimes)> {
        let reader = self.reader.sqlite().clone();
        let writer = self.writer.sqlite().clone();
        let reads = OpenLoop::start(Duration::from_millis(2), usize::MAX, move |_| {
            let sql = reader.clone();
            async move { data::read(&sql, 1).await }
        });
        let commits = OpenLoop::start(Duration::from_millis(50), usize::MAX, move |_| {
            let sql = writer.clone();
            async move { Ok(sql.execute(INSERT, ()).await?) }
        });
        let result = work.await;
        let ((reads, _), (commits, _)) = tokio::try_join!(reads.stop(), commits.stop())?;
        Ok((result, BackgroundTimes { reads, commits }))
    }
}

/// One herd on a new host.
struct Round {
    ms: f64,
    detail: String,
    failures: Vec<String>,
    leases_lost: usize,
    /// The most warms that were admitted at once.
    at_once: usize,
    deepest_queue: usize,
    /// How far the phases of all the starts are from what their callers waited.
    unaccounted_percent: f64,
    background: BackgroundTimes,
}

async fn round(harness: &Harness, size: usize) -> Result<Round> {
    let host = harness.host().await?;
    let controller = &host.controller;
    let mut at_once = 1;
    let mut deepest_queue = 0;
    let background = BackgroundLoad::wake(controller, harness.scale.large_herd).await?;
    let watch = async {
        loop {
            let admission = controller.supervisor().admission();
            at_once = at_once.max(admission.slots_in_use());
            deepest_queue = deepest_queue.max(admission.queue_depth());
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    };
    let (herd, times) = tokio::select! {
        woken = background.during(Herd::wake(controller, size)) => woken?,
        never = watch => never,
    };
    let Herd { ms, cpu_percent, mut handles, failures, waited_ms } = herd?;
    let timings: Vec<_> = handles.iter().map(InstanceHandle::timing).collect();
    let detail = format!("{}; CPUs {cpu_percent:.0}% busy", timing_breakdown(&timings));
    let in_phases: f64 = timings.iter().map(WakeTiming::total_ms).sum();
    let unaccounted_percent = 100.0 * (waited_ms - in_phases).abs() / waited_ms;
    handles.extend([background.reader, background.writer]);
    let leases_lost = leases_lost(controller, &handles).await?;
    drop(handles);
    host.close().await?;
    Ok(Round {
        ms,
        detail,
        failures,
        leases_lost,
        at_once,
        deepest_queue,
        unaccounted_percent,
        background: times,
    })
}

pub async fn many_databases(harness: &Harness, results: &mut Measurements) -> Result<()> {
    let scale = harness.scale;
    data::create_fleet(harness, 0..scale.large_herd + 2).await?;
    let trace = Arc::new(WakeTrace::record(harness).await?);
    let host = harness.host().await?;
    let no_herd = tokio::time::sleep(scale.period);
    let ((), at_rest) =
        BackgroundLoad::wake(&host.controller, scale.large_herd).await?.during(no_herd).await?;
    host.close().await?;

    let mut points = Vec::new();
    let mut bare_points = Vec::new();
    let mut herd_ms = f64::NAN;
    for size in sizes(scale.large_herd) {
        let mut rounds = Vec::new();
        let repeats = if size > scale.herd { scale.rounds.min(3) } else { scale.rounds };
        for _ in 0..repeats {
            rounds.push(round(harness, size).await?);
        }
        rounds.sort_by(|a, b| a.ms.total_cmp(&b.ms));
        let middle = &rounds[rounds.len() / 2];
        let work = format!("{} Cold databases at once", count(size));
        let at_once = rounds.iter().map(|round| round.at_once).max().unwrap_or(1);
        let bare = trace.replay(harness, size, at_once).await?;
        points.push((size as f64, middle.ms));
        bare_points.push((size as f64, bare));
        let bare_name = format!("bare, {} at a time", count(at_once));
        if size == scale.herd {
            herd_ms = middle.ms;
            results
                .row(work, middle.ms, "ms")
                .baseline(bare_name, bare)
                .target(TimesAtMost(1.5))
                .detail(&middle.detail);
        } else if size == scale.large_herd {
            results
                .row(work, middle.ms, "ms")
                .baseline(count(scale.herd), herd_ms)
                .target(TimesAtMost(11.0))
                .detail(&middle.detail);
            results.row("  beside its requests", middle.ms, "ms").baseline(bare_name, bare);
            results.distribution(
                Plot::Warm,
                format!("Dormouse, while {} others wake", count(size)),
                &middle.background.reads,
            );
        } else {
            continue;
        }
        let failures: Vec<_> = rounds.iter().flat_map(|round| &round.failures).collect();
        let row = results.row("  failures", failures.len() as f64, "").target(AtMost(0.0));
        if let Some(first) = failures.first() {
            row.detail(*first);
        }
        let lost: usize = rounds.iter().map(|round| round.leases_lost).sum();
        results.row("  leases lost", lost as f64, "").target(AtMost(0.0));
        let unaccounted = rounds.iter().map(|round| round.unaccounted_percent).fold(0.0, f64::max);
        results.row("  callers' wait that is in no phase", unaccounted, "%").target(AtMost(5.0));
        results.row("  deepest queue", middle.deepest_queue as f64, "");
        let reads = median(rounds.iter().map(|round| round.background.reads.p99()));
        let commits = median(rounds.iter().map(|round| round.background.commits.p99()));
        results
            .row("  p99 of a warm read meanwhile", reads, "ms")
            .baseline("at rest", at_rest.reads.p99())
            .target(AddsAtMost(10.0));
        results.row("  p99 of a commit meanwhile", commits, "ms").baseline("at rest", at_rest.commits.p99());
    }
    results.curve(Plot::Herd, "N databases", points);
    results.curve(Plot::Herd, "their store requests alone", bare_points);
    Ok(())
}
