//! Many starts at once: of one Cold database, and of one each.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use dormouse::{Controller, InstanceHandle};
use futures::future::try_join_all;
use object_store::ObjectStoreExt;
use object_store::path::Path;
use tokio::sync::Semaphore;

use super::wake::split;
use crate::bench::Result;
use crate::bench::data::{self, INSERT, first_row, member};
use crate::bench::link::{Request, Verb};
use crate::bench::load::{Latencies, OpenLoop, burst, median};
use crate::bench::report::Target::{AddsAtMost, AtMost, TimesAtMost};
use crate::bench::report::{Findings, Plot, count};
use crate::bench::rig::{Rig, bare_put};
use crate::bench::usage::CpuMeter;

/// The sizes of herd, by powers of ten.
pub fn sizes(largest: usize) -> impl Iterator<Item = usize> {
    (0..).map(|power| 10_usize.pow(power)).take_while(move |size| *size < largest).chain([largest])
}

pub async fn one_database(rig: &Rig, found: &mut Findings) -> Result<()> {
    data::fleet(rig, 0..1).await?;
    let mut points = Vec::new();
    for clients in sizes(rig.scale.great_herd) {
        let mut times = Vec::new();
        for _ in 0..2 * rig.scale.rounds - 1 {
            let host = rig.host().await?;
            let ask = |_| {
                let controller = host.controller.clone();
                async move { first_row(&controller, "db0", "main", 1).await.map(drop) }
            };
            let (time, answers) = burst((0..clients).map(ask)).await;
            answers.into_iter().collect::<Result<()>>()?;
            times.push(time);
            host.close().await?;
        }
        points.push((clients as f64, median(times)));
        if clients == rig.scale.herd {
            let work = format!("{} clients, one Cold database: last answer", count(clients));
            (found.row(work, points[points.len() - 1].1, "ms").beside("one client", points[0].1))
                .target(TimesAtMost(2.0));
        }
    }
    found.curve(Plot::Herd, "N clients of one database", points);
    Ok(())
}

/// The first `size` members of the fleet, woken at once.
pub struct Herd {
    pub ms: f64,
    pub cpu_percent: f64,
    pub handles: Vec<InstanceHandle>,
    pub failures: Vec<String>,
}

impl Herd {
    pub async fn wake(controller: &Controller, size: usize) -> Result<Self> {
        let ask = |number| {
            let controller = controller.clone();
            async move { first_row(&controller, &member(number), "main", 1).await }
        };
        let cpu = CpuMeter::start()?;
        let (ms, answers) = burst((0..size).map(ask)).await;
        let mut herd = Self { ms, cpu_percent: cpu.percent()?, handles: Vec::new(), failures: Vec::new() };
        for answer in answers {
            match answer {
                Ok(handle) => herd.handles.push(handle),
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
        lost += usize::from(
            lease.is_none_or(|lease| lease.epoch != handle.epoch() || lease.ttl_remaining_ms == 0),
        );
    }
    Ok(lost)
}

/// The requests of one wake, in stages: each waits for an answer to the stage before it.
struct Script(Vec<Vec<Request>>);

impl Script {
    async fn record(rig: &Rig) -> Result<Self> {
        let host = rig.host().await?;
        let (woken, requests) = host.link.record(first_row(&host.controller, "db0", "main", 1)).await;
        drop(woken?);
        host.close().await?;
        let mut stages: Vec<Vec<Request>> = Vec::new();
        for request in
            requests.into_iter().filter(|request| request.key.parts().any(|part| part.as_ref() == "db0"))
        {
            match stages.last_mut() {
                Some(stage) if stage.iter().all(|other| request.sent < other.answered) => stage.push(request),
                _ => stages.push(vec![request]),
            }
        }
        Ok(Self(stages))
    }

    /// The milliseconds to make its requests `times` over, for `at_once` wakes at a time, and do nothing else.
    async fn replay(self: &Arc<Self>, rig: &Rig, times: usize, at_once: usize) -> Result<f64> {
        let largest = self.0.iter().flatten().map(|request| request.bytes as usize).max().unwrap_or_default();
        let (content, key) = (Bytes::from(vec![0; largest + 1]), Path::from("bare/content"));
        rig.store.objects().put(&key, content.clone().into()).await?;
        let (link, slots) = (rig.link(), Arc::new(Semaphore::new(at_once)));
        let wake = |_| {
            let (script, link, slots, content, key) =
                (self.clone(), link.clone(), slots.clone(), content.clone(), key.clone());
            async move {
                let _slot = slots.acquire().await?;
                for stage in &script.0 {
                    let mut requests = Vec::new();
                    for &Request { verb, bytes, .. } in stage {
                        let (link, content, key) = (&link, &content, &key);
                        requests.push(async move {
                            match verb {
                                Verb::Put => bare_put(link, content.slice(..bytes as usize)).await,
                                _ => Ok(link.get_range(key, 0..bytes.max(1)).await.map(drop)?),
                            }
                        });
                    }
                    try_join_all(requests).await?;
                }
                Ok(())
            }
        };
        let (time, results) = burst((0..times).map(wake)).await;
        results.into_iter().collect::<Result<()>>().map(|()| time)
    }
}

/// Two databases that are awake: one is read, and the other written. A read of the second would wait for
/// its commits.
pub struct Bystanders(pub [InstanceHandle; 2]);

impl Bystanders {
    pub async fn wake(controller: &Controller, after: usize) -> Result<Self> {
        let wake = async |number| first_row(controller, &member(number), "main", 1).await;
        Ok(Self([wake(after).await?, wake(after + 1).await?]))
    }

    /// What `work` gives, and the times of the reads and of the commits meanwhile.
    pub async fn during<T>(&self, work: impl Future<Output = T>) -> Result<(T, [Latencies; 2])> {
        let [reader, writer] = self.0.each_ref().map(|handle| handle.sqlite().clone());
        let reads = OpenLoop::start(Duration::from_millis(2), usize::MAX, move |_| {
            let sql = reader.clone();
            async move { data::read(&sql, 1).await }
        });
        let commits = OpenLoop::start(Duration::from_millis(50), usize::MAX, move |_| {
            let sql = writer.clone();
            async move { Ok(sql.execute(INSERT, ()).await?) }
        });
        let result = work.await;
        let (reads, commits) = tokio::try_join!(reads.stop(), commits.stop())?;
        Ok((result, [reads.0, commits.0]))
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
    bystanders: [Latencies; 2],
}

async fn round(rig: &Rig, size: usize) -> Result<Round> {
    let host = rig.host().await?;
    let (controller, mut at_once) = (&host.controller, 1);
    let bystanders = Bystanders::wake(controller, rig.scale.great_herd).await?;
    let watch = async {
        loop {
            at_once = at_once.max(controller.supervisor().admission().slots_in_use());
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    };
    let (herd, times) = tokio::select! {
        woken = bystanders.during(Herd::wake(controller, size)) => woken?,
        never = watch => never,
    };
    let Herd { ms, cpu_percent, mut handles, failures } = herd?;
    let timings: Vec<_> = handles.iter().map(InstanceHandle::timing).collect();
    let detail = format!("{}; CPUs {cpu_percent:.0}% busy", split(&timings));
    handles.extend(bystanders.0);
    let leases_lost = leases_lost(controller, &handles).await?;
    drop(handles);
    host.close().await?;
    Ok(Round { ms, detail, failures, leases_lost, at_once, bystanders: times })
}

pub async fn many_databases(rig: &Rig, found: &mut Findings) -> Result<()> {
    let scale = rig.scale;
    data::fleet(rig, 0..scale.great_herd + 2).await?;
    let script = Arc::new(Script::record(rig).await?);
    let host = rig.host().await?;
    let rest = tokio::time::sleep(scale.period);
    let ((), at_rest) = Bystanders::wake(&host.controller, scale.great_herd).await?.during(rest).await?;
    host.close().await?;

    let (mut points, mut bare_points, mut herd_ms) = (Vec::new(), Vec::new(), f64::NAN);
    for size in sizes(scale.great_herd) {
        let mut rounds = Vec::new();
        for _ in 0..if size > scale.herd { scale.rounds.min(3) } else { scale.rounds } {
            rounds.push(round(rig, size).await?);
        }
        rounds.sort_by(|a, b| a.ms.total_cmp(&b.ms));
        let (middle, work) = (&rounds[rounds.len() / 2], format!("{} Cold databases at once", count(size)));
        let at_once = rounds.iter().map(|round| round.at_once).max().unwrap_or(1);
        let bare = script.replay(rig, size, at_once).await?;
        points.push((size as f64, middle.ms));
        bare_points.push((size as f64, bare));
        let bare_name = format!("bare, {} at a time", count(at_once));
        if size == scale.herd {
            herd_ms = middle.ms;
            found
                .row(work, middle.ms, "ms")
                .beside(bare_name, bare)
                .target(TimesAtMost(1.5))
                .detail(&middle.detail);
        } else if size == scale.great_herd {
            (found.row(work, middle.ms, "ms").beside(count(scale.herd), herd_ms).target(TimesAtMost(11.0)))
                .detail(&middle.detail);
            found.row("  beside its requests", middle.ms, "ms").beside(bare_name, bare);
            found.distribution(
                Plot::Warm,
                format!("Dormouse, while {} others wake", count(size)),
                &middle.bystanders[0],
            );
        } else {
            continue;
        }
        let failures: Vec<_> = rounds.iter().flat_map(|round| &round.failures).collect();
        let row = found.row("  failures", failures.len() as f64, "").target(AtMost(0.0));
        if let Some(first) = failures.first() {
            row.detail(*first);
        }
        let lost: usize = rounds.iter().map(|round| round.leases_lost).sum();
        found.row("  leases lost", lost as f64, "").target(AtMost(0.0));
        let [reads, commits] =
            [0, 1].map(|kind| median(rounds.iter().map(|round| round.bystanders[kind].p99())));
        (found.row("  p99 of a warm read meanwhile", reads, "ms").beside("at rest", at_rest[0].p99()))
            .target(AddsAtMost(10.0));
        found.row("  p99 of a commit meanwhile", commits, "ms").beside("at rest", at_rest[1].p99());
    }
    found.curve(Plot::Herd, "N databases", points);
    found.curve(Plot::Herd, "their store requests alone", bare_points);
    Ok(())
}
