//! The store requests of each kind of work, and what a month of them costs.

use std::time::{Duration, Instant};

use dormouse::At;
use dormouse_delayed_store::{Latency, Recorded, Verb};
use futures::StreamExt;

use crate::bench::Result;
use crate::bench::data::{self, INSERT, first_row, fleet_db};
use crate::bench::harness::{BenchHost, Harness};
use crate::bench::load::concurrently;
use crate::bench::report::Target::AtMost;
use crate::bench::report::{Measurements, number};

/// S3 Standard's list prices in us-east-1, in dollars. A LIST costs what a PUT does, and a DELETE nothing.
const PUT: f64 = 0.005 / 1000.0;
const GET: f64 = 0.0004 / 1000.0;
const GB_MONTH: f64 = 0.023;
const DAYS: f64 = 30.0;
/// Enough that the flushes and merges which they cause are counted.
const COMMITS_PER_SAMPLE: usize = 5;
const MAINTENANCE_TIMEOUT: Duration = Duration::from_secs(30);

/// GETs, PUTs, LISTs and DELETEs.
#[derive(Clone, Copy)]
struct Counts([f64; 4]);

impl Counts {
    fn of(requests: &[Recorded], times: f64) -> Self {
        let count =
            |verb| requests.iter().filter(|recorded| recorded.request.verb == verb).count() as f64 / times;
        Self([Verb::Get, Verb::Put, Verb::List, Verb::Delete].map(count))
    }

    fn dollars(self) -> f64 {
        let [gets, puts, lists, _] = self.0;
        gets * GET + (puts + lists) * PUT
    }

    /// Adds a row, and gives the cost in dollars.
    fn report(self, results: &mut Measurements, work: &str) -> f64 {
        let kinds =
            self.0.into_iter().zip(["GET", "PUT", "LIST", "DELETE"]).filter(|(count, _)| *count > 0.0);
        let kinds: Vec<_> = kinds.map(|(count, verb)| format!("{} {verb}", number(count))).collect();
        results.row(work, self.0.iter().sum(), "requests").detail(kinds.join(", "));
        self.dollars()
    }
}

/// What requests like those of this `period` would cost in a month.
pub fn dollars_a_month(requests: &[Recorded], period: Duration) -> f64 {
    Counts::of(requests, period.as_secs_f64() / 3600.0).dollars() * 24.0 * DAYS
}

/// Whether a request is for no one database.
fn is_overhead(recorded: &Recorded) -> bool {
    !recorded.request.key.split('/').any(|part| part.starts_with("db"))
}

/// The requests of `work`, for each of the `times` that it does its job.
async fn count_requests<T>(
    host: &BenchHost,
    times: f64,
    work: impl Future<Output = Result<T>>,
) -> Result<Counts> {
    let (result, mut requests) = host.store.record(work).await;
    requests.retain(|request| !is_overhead(request));
    result?;
    Ok(Counts::of(&requests, times))
}

/// The dollars that each kind of work costs.
struct Prices {
    wake: f64,
    commit: f64,
    first_heartbeat: f64,
    awake_hour: f64,
    host_hour: f64,
    stop: f64,
    maintenance: f64,
    branch: f64,
    controller_hour: f64,
}

pub async fn measure(harness: &Harness, results: &mut Measurements) -> Result<()> {
    let size = harness.scale.samples / 4;
    data::create_fleet(harness, 0..size).await?;
    // With no heartbeat among the requests.
    let host = harness.host_with(|builder| builder.lease_ttl(Duration::from_secs(600))).await?;
    let controller = &host.controller;
    let times = size as f64;
    let wakes =
        || concurrently(size, async |number| first_row(controller, &fleet_db(number), "main", 1).await);
    let stops = || concurrently(size, async |number| Ok(controller.stop(&fleet_db(number), "main").await?));

    let wake = count_requests(&host, times, wakes()).await?.report(results, "a wake and its first row");
    count_requests(&host, times, stops()).await?.report(results, "a stop after reads");
    count_requests(&host, times, wakes()).await?.report(results, "a wake on the host that last ran it");
    concurrently(size, async |number| {
        Ok(controller.start(&fleet_db(number), "main").await?.sqlite().execute(INSERT, ()).await?)
    })
    .await?;
    let stop = count_requests(&host, times, stops()).await?.report(results, "a stop after writes");
    let branches = concurrently(size, async |number| {
        controller.create_branch(&fleet_db(number), "child", "main", At::Head).await?;
        Ok(controller.delete_branch(&fleet_db(number), "child", false).await?)
    });
    let branch =
        count_requests(&host, times, branches).await?.report(results, "making a branch, and deleting it");

    let sql = controller.start("db0", "main").await?.sqlite().clone();
    let commits = COMMITS_PER_SAMPLE * harness.scale.samples;
    host.store.set_latency(Latency::default());
    let commits = count_requests(&host, commits as f64, async {
        for _ in 0..commits {
            sql.execute(INSERT, ()).await?;
        }
        Ok(())
    });
    let commit = commits.await?.report(results, "a commit, with its share of flushes");
    host.close().await?;

    let [first_heartbeat, awake_hour, host_hour, controller_hour] = hours(harness).await?;
    let first_heartbeat = first_heartbeat.report(results, "a wake's first heartbeat");
    let awake_hour = awake_hour.report(results, "an hour awake, for each branch");
    let host_hour = host_hour.report(results, "  and for their host");
    let neighbours = harness.scale.samples;
    let idle_month = 24.0 * DAYS * (awake_hour + host_hour / neighbours as f64);
    let idle =
        results.row(format!("a month awake and idle, among {neighbours}"), 100.0 * idle_month, "cents");
    idle.target(AtMost(10.0));
    let controller_hour = controller_hour.report(results, "an hour of a controller");
    let maintenance =
        maintenance(harness, neighbours).await?.report(results, "the later GC of a wake that wrote");
    let prices = Prices {
        wake,
        commit,
        first_heartbeat,
        awake_hour,
        host_hour,
        stop,
        maintenance,
        branch,
        controller_hour,
    };
    for fleet in FLEETS {
        let items = fleet.bill(&prices);
        let detail: Vec<_> = items.iter().map(|(name, dollars)| format!("{name} {dollars:.2}")).collect();
        let total = items.iter().map(|(_, dollars)| dollars).sum();
        results
            .row(format!("a month of {}", fleet.name), total, "USD")
            .target(AtMost(fleet.most_dollars))
            .detail(detail.join(", "));
    }
    Ok(())
}

/// A wake's first heartbeat, and an hour each of a database that is awake, of its host's record and of a controller.
/// They come from a host whose intervals are all a fraction of their defaults.
async fn hours(harness: &Harness) -> Result<[Counts; 4]> {
    let size = harness.scale.samples;
    data::create_fleet(harness, size / 4..size).await?;
    // A lease must still be several round trips long.
    let speed_up =
        if harness.in_memory && harness.latency.round_trip < Duration::from_millis(50) { 10 } else { 2 };
    let fast = |seconds| Duration::from_secs(seconds) / speed_up;
    let host = harness.host_with(|builder| builder.lease_ttl(fast(10)).reconcile_interval(fast(60))).await?;
    let wake_and_stay = async {
        let wake = async |number| first_row(&host.controller, &fleet_db(number), "main", 1).await;
        let handles = concurrently(size, wake).await;
        tokio::time::sleep(fast(10)).await;
        handles
    };
    let (handles, mut first) = host.store.record(wake_and_stay).await;
    let handles = handles?;
    first.retain(|recorded| recorded.request.verb == Verb::Put && !is_host_renewal(recorded));
    // One of each database's writes is the wake's own.
    let first_heartbeat = Counts([0.0, first.len() as f64 / size as f64 - 1.0, 0.0, 0.0]);
    // Whole intervals of each kind, so that it does not matter where in one the count begins.
    let seconds = if harness.scale.rounds > 1 { 60 } else { 5 };
    let ((), requests) = host.store.record(tokio::time::sleep(fast(seconds))).await;
    drop(handles);
    host.close().await?;
    let (overhead, of_databases): (Vec<_>, Vec<_>) = requests.into_iter().partition(is_overhead);
    let (of_host, of_controller): (Vec<_>, Vec<_>) = overhead.into_iter().partition(is_host_renewal);
    let hours = seconds as f64 / 3600.0;
    let of_each = Counts::of(&of_databases, hours * size as f64);
    Ok([first_heartbeat, of_each, Counts::of(&of_host, hours), Counts::of(&of_controller, hours)])
}

fn is_host_renewal(recorded: &Recorded) -> bool {
    recorded.request.key.contains("records/hosts/")
}

/// What the sweeps do for a branch that wrote, up to when its history has expired.
async fn maintenance(harness: &Harness, first: usize) -> Result<Counts> {
    let size = first.div_ceil(5);
    let soon = harness.scale.period / 3;
    data::create_fleet(harness, first..first + size).await?;
    let due = || harness.backend.objects().list(Some(&"due".into())).count();
    let host =
        harness.host_with(|builder| builder.reconcile_interval(soon).history_retention(2 * soon)).await?;
    let earlier = due().await;
    concurrently(size, async |number| {
        let db = fleet_db(first + number);
        host.controller.start(&db, "main").await?.sqlite().execute(INSERT, ()).await?;
        Ok(host.controller.stop(&db, "main").await?)
    })
    .await?;
    let began = Instant::now();
    let settled = count_requests(&host, size as f64, async {
        while due().await > earlier {
            if began.elapsed() > MAINTENANCE_TIMEOUT {
                return Err("the sweeps did not come to an end".into());
            }
            tokio::time::sleep(soon / 4).await;
        }
        Ok(())
    });
    let counts = settled.await?;
    host.close().await?;
    Ok(counts)
}

/// What a fleet does in a day, on one controller. Each wake is on a host with nothing cached, and writes.
struct Fleet {
    name: &'static str,
    wakes: f64,
    awake_hours: f64,
    commits: f64,
    branches: f64,
    gigabytes: f64,
    /// The target for a month.
    most_dollars: f64,
}

const FLEETS: [Fleet; 3] = [
    // A fifth are used each day: 3 times, for 5 minutes and 20 commits.
    Fleet {
        name: "10,000 tenants of 20 MB",
        wakes: 6000.0,
        awake_hours: 500.0,
        commits: 120_000.0,
        branches: 0.0,
        gigabytes: 200.0,
        most_dollars: 48.0,
    },
    // Each is of a 1 GB seed, and lives for a week. It wakes 5 times, for 2 minutes and 200 commits, and adds 10 MB.
    Fleet {
        name: "300 preview branches a day",
        wakes: 1500.0,
        awake_hours: 50.0,
        commits: 300_000.0,
        branches: 300.0,
        gigabytes: 22.0,
        most_dollars: 58.0,
    },
    // Each commits once in 10 seconds.
    Fleet {
        name: "100 databases of 1 GB that never sleep",
        wakes: 0.0,
        awake_hours: 2400.0,
        commits: 864_000.0,
        branches: 0.0,
        gigabytes: 100.0,
        most_dollars: 145.0,
    },
];

impl Fleet {
    fn bill(&self, prices: &Prices) -> [(&'static str, f64); 5] {
        let sleep = prices.wake + prices.stop + prices.maintenance;
        // Something is taken to be awake at all times.
        let heartbeats = 24.0 * prices.host_hour
            + self.wakes * prices.first_heartbeat
            + self.awake_hours * prices.awake_hour;
        [
            ("heartbeats", DAYS * heartbeats),
            ("commits", DAYS * self.commits * prices.commit),
            ("wakes, stops and GC", DAYS * self.wakes * sleep),
            ("other requests", DAYS * (self.branches * prices.branch + 24.0 * prices.controller_hour)),
            ("storage", self.gigabytes * GB_MONTH),
        ]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bill_is_a_month_of_requests_at_list_prices() {
        let [heartbeats, commit, wake] =
            [[0.0, 1440.0, 0.0, 0.0], [0.0, 1.0, 0.0, 9.0], [5.0, 0.0, 1.0, 0.0]]
                .map(|counts| Counts(counts).dollars());
        let prices = Prices {
            wake,
            commit,
            first_heartbeat: 2.0 * commit,
            awake_hour: 0.0,
            host_hour: heartbeats,
            stop: 0.0,
            maintenance: 0.0,
            branch: 0.0,
            controller_hour: 0.0,
        };
        let cents = FLEETS[0].bill(&prices).map(|item| (100.0 * item.1).round());
        assert_eq!(cents, [698.0, 1800.0, 126.0, 0.0, 460.0]);
    }
}
