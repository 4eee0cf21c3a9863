//! From a Cold database to its first row.

use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use dormouse::sqlite::rusqlite::Connection;
use dormouse::{At, WakeTiming};
use dormouse_delayed_store::{Latency, Verb};
use futures::TryStreamExt;

use super::download::{AT_ONCE, StoredFile};
use crate::bench::Result;
use crate::bench::data::{self, POINT_READ, ROW_BYTES, first_row, fleet_db, scattered_id};
use crate::bench::harness::{BenchHost, CALL_INTERVAL, Harness};
use crate::bench::load::{Latencies, OpenLoop, concurrently, median, ms};
use crate::bench::report::Target::{AtMost, TimesAtMost, TimesFaster};
use crate::bench::report::{Measurements, Plot, count};

/// How many rows a branch reads before it sleeps. They make its hot set.
const HOT_ROWS: usize = 32;

/// Cold branches of one database, each of which has been in use. Each sample wakes its own.
struct ColdBranches {
    db: String,
    rows: u64,
}

struct Wake {
    timing: WakeTiming,
    bytes_read: u64,
}

struct Wakes {
    times: Latencies,
    timings: Vec<WakeTiming>,
    most_bytes_read: u64,
}

fn branch(number: usize) -> String {
    format!("b{number}")
}

impl ColdBranches {
    async fn of(harness: &Harness, db: &str, rows: u64) -> Result<Self> {
        let seeder = harness.seeder().await?;
        for number in 0..harness.scale.samples {
            seeder.create_branch(db, branch(number), "main", At::Head).await?;
        }
        concurrently(harness.scale.samples, async |number| {
            for row in 0..HOT_ROWS {
                first_row(&seeder, db, &branch(number), scattered_id(row, rows)).await?;
            }
            Ok(seeder.stop(db, &branch(number)).await?)
        })
        .await?;
        seeder.shutdown().await?;
        Ok(Self { db: db.to_owned(), rows })
    }

    /// Each host wakes one branch, and reads the row that `row` picks. Then the branches sleep again.
    async fn wake(&self, hosts: &Arc<[BenchHost]>, row: fn(usize) -> usize) -> Result<Wakes> {
        let db = self.db.clone();
        let rows = self.rows;
        let shared = hosts.clone();
        let call = move |number| {
            let db = db.clone();
            let BenchHost { controller, store } = BenchHost::clone(&shared[number]);
            async move {
                let id = scattered_id(row(number), rows);
                let (handle, requests) = store.record(first_row(&controller, &db, &branch(number), id)).await;
                let reads = requests.iter().filter(|recorded| recorded.request.verb == Verb::Get);
                let bytes_read = reads.map(|recorded| recorded.request.bytes).sum();
                Ok(Wake { timing: handle?.timing(), bytes_read })
            }
        };
        let (times, wakes) = OpenLoop::start(CALL_INTERVAL, hosts.len(), call).finish().await?;
        concurrently(hosts.len(), async |number| {
            // As before their last sleep, so that the hot set stays what it was.
            for row in 0..HOT_ROWS {
                first_row(&hosts[number].controller, &self.db, &branch(number), scattered_id(row, rows))
                    .await?;
            }
            Ok(hosts[number].controller.stop(&self.db, &branch(number)).await?)
        })
        .await?;
        let most_bytes_read = wakes.iter().map(|wake| wake.bytes_read).max().unwrap_or_default();
        Ok(Wakes { times, timings: wakes.into_iter().map(|wake| wake.timing).collect(), most_bytes_read })
    }

    /// Wakes each branch on a host of its own, as many times as `rows` has ways to pick a row.
    async fn on_new_hosts<const N: usize>(
        &self,
        harness: &Harness,
        rows: [fn(usize) -> usize; N],
    ) -> Result<[Wakes; N]> {
        let hosts: Arc<[BenchHost]> =
            concurrently(harness.scale.samples, async |_| harness.host().await).await?.into();
        let mut passes = Vec::new();
        for row in rows {
            passes.push(self.wake(&hosts, row).await?);
        }
        concurrently(hosts.len(), async |number| hosts[number].close().await).await?;
        Ok(passes.try_into().ok().expect("there is a pass for each"))
    }
}

fn hot_row(number: usize) -> usize {
    number % HOT_ROWS
}

fn unread_row(number: usize) -> usize {
    HOT_ROWS + number
}

/// Where the time of these wakes went.
pub fn timing_breakdown(timings: &[WakeTiming]) -> String {
    let p50 = |part: fn(&WakeTiming) -> f64| median(timings.iter().map(part));
    let queue = p50(|t| t.queued_ms);
    let start = p50(|t| t.process_start_ms);
    let warm = p50(|t| t.cache_warm_ms);
    format!("queue {queue:.2}, process start {start:.2}, cache warm {warm:.2}")
}

/// The times of bare requests.
struct BareTimes {
    one_trip: Latencies,
    two_trips: Latencies,
}

impl BareTimes {
    async fn measure(harness: &Harness) -> Result<Self> {
        let (one_trip, two_trips) =
            tokio::try_join!(harness.round_trips(1, CALL_INTERVAL), harness.round_trips(2, CALL_INTERVAL))?;
        Ok(Self { one_trip, two_trips })
    }
}

/// Reports on a database of one size. Gives the wakes that read in the hot set, and those that read outside it.
async fn measure_size(
    harness: &Harness,
    results: &mut Measurements,
    bare: &BareTimes,
    db: &str,
    rows: u64,
) -> Result<[Wakes; 2]> {
    let size = data::size(rows);
    let one = bare.one_trip.p50();
    let two = bare.two_trips.p50();
    let branches = ColdBranches::of(harness, db, rows).await?;
    let [cold, again] = branches.on_new_hosts(harness, [hot_row, hot_row]).await?;
    let [outside] = branches.on_new_hosts(harness, [unread_row]).await?;
    results
        .row(format!("cold first row, {size}"), cold.times.p50(), "ms")
        .baseline("2 L", two)
        .target(TimesAtMost(1.15))
        .detail(timing_breakdown(&cold.timings));
    results.row("  its p99", cold.times.p99(), "ms").baseline("2 L", two).target(TimesAtMost(1.5));
    results
        .row("  on the host that last ran it", again.times.p50(), "ms")
        .baseline("1 L", one)
        .target(TimesAtMost(1.25));
    results.row("  of a row outside the hot set", outside.times.p50(), "ms").baseline("2 L", two);

    let host = harness.host().await?;
    let name = db.to_owned();
    let controller = host.controller.clone();
    let create = move |number| {
        let controller = controller.clone();
        let db = name.clone();
        async move { Ok(controller.create_branch(&db, format!("new{number}"), &branch(number), At::Head).await?) }
    };
    let (times, _) =
        OpenLoop::start(CALL_INTERVAL, harness.scale.samples.div_ceil(4), create).finish().await?;
    results
        .row(format!("create a branch of a Cold parent, {size}"), times.p50(), "ms")
        .baseline("4 L", 4.0 * one)
        .target(TimesAtMost(1.1));
    host.close().await?;

    if rows != harness.scale.medium {
        results.distribution(Plot::Cold, size, &cold.times);
    }
    if rows == harness.scale.large {
        results.distribution(Plot::Cold, "the same, on the host that last ran it", &again.times);
        results.distribution(Plot::Cold, "the same, outside the hot set", &outside.times);
    }
    Ok([cold, outside])
}

pub async fn small(harness: &Harness, results: &mut Measurements) -> Result<()> {
    let bare = BareTimes::measure(harness).await?;
    results.distribution(Plot::Cold, "a bare GET, then a bare PUT", &bare.two_trips);
    for (db, rows) in [("small", harness.scale.small), ("medium", harness.scale.medium)] {
        data::create_cold(harness, db, rows).await?;
        measure_size(harness, results, &bare, db, rows).await?;
    }
    Ok(())
}

pub async fn large(harness: &Harness, results: &mut Measurements) -> Result<()> {
    let rows = harness.scale.large;
    let bare = BareTimes::measure(harness).await?;
    let file = data::create_cold(harness, "large", rows).await?;
    let stored = StoredFile::upload(harness, file.path()).await?;
    drop(file);
    let [cold, outside] = measure_size(harness, results, &bare, "large", rows).await?;
    results
        .row("the most that a wake read, outside the hot set", outside.most_bytes_read as f64 / 1e6, "MB")
        .target(AtMost(2.0));

    let mut restores = Vec::new();
    for _ in 0..harness.scale.rounds.min(3) {
        let began = Instant::now();
        let file = tempfile::NamedTempFile::new()?;
        let write =
            async |(offset, bytes): (u64, bytes::Bytes)| Ok(file.as_file().write_all_at(&bytes, offset)?);
        stored.in_ranges().try_for_each(write).await?;
        let row: Vec<u8> = Connection::open(&file)?.query_row(POINT_READ, [1], |row| row.get(0))?;
        restores.push(ms(began.elapsed()));
        data::check_size(row.len() as u64, ROW_BYTES)?;
    }
    results
        .row(format!("cold first row, {}, beside a restore", data::size(rows)), cold.times.p50(), "ms")
        .baseline(format!("{AT_ONCE} ranges at once, then open"), median(restores))
        .target(TimesFaster(30.0));
    Ok(())
}

/// Each commit rewrites one row, in a log entry of its own, and all history is kept.
pub async fn after_history(harness: &Harness, results: &mut Measurements) -> Result<()> {
    const ROWS: u64 = 100;
    const YOUNG: u64 = 100;
    // One at a time, the long history would take an hour on a real bucket.
    let old = if harness.in_memory { harness.scale.history } else { harness.scale.history.min(2000) };
    let mut times = Vec::new();
    for (db, commits) in [("young", YOUNG), ("old", old)] {
        data::create_cold(harness, db, ROWS).await?;
        let seeder = harness.seeder().await?;
        let sql = seeder.start(db, "main").await?.sqlite().clone();
        for commit in 0..commits as usize {
            let update = "UPDATE t SET v = randomblob(length(v)) WHERE id = ?";
            sql.execute(update, [scattered_id(commit, ROWS)]).await?;
        }
        seeder.shutdown().await?;
        let mut few = harness.clone();
        few.scale.samples = harness.scale.samples.div_ceil(4);
        let [wakes] = ColdBranches::of(&few, db, ROWS).await?.on_new_hosts(&few, [hot_row]).await?;
        times.push(wakes.times.p50());
    }
    results
        .row(format!("cold first row after {} commits", count(old as usize)), times[1], "ms")
        .baseline(format!("after {YOUNG}"), times[0])
        .target(TimesAtMost(1.5));
    Ok(())
}

/// One host wakes a fleet, so that it can learn what is slow for this store.
pub async fn long_tail(harness: &Harness, results: &mut Measurements) -> Result<()> {
    // A store with no delay added has the tail that it has.
    let tail = harness.latency.tail.or(Some(5 * harness.latency.round_trip).filter(|tail| !tail.is_zero()));
    let mut harness = Harness { latency: Latency { tail, ..harness.latency }, ..harness.clone() };
    harness.scale.samples *= 10;
    let samples = harness.scale.samples;
    let interval = Duration::from_millis(5);
    data::create_fleet(&harness, 0..samples).await?;
    let host = harness.host_with(|builder| builder.idle_timeout(Duration::from_secs(1))).await?;
    let controller = host.controller.clone();
    let wake = move |number| {
        let controller = controller.clone();
        async move { first_row(&controller, &fleet_db(number), "main", 1).await.map(drop) }
    };
    let (wakes, bare) =
        tokio::join!(OpenLoop::start(interval, samples, wake).finish(), harness.round_trips(2, interval));
    let (times, _) = wakes?;
    let bare = bare?;
    let delay =
        tail.map(|tail| format!("the delay's p99 is {} ms", ms(tail))).unwrap_or("no delay added".into());
    results.row("cold first row, long tail", times.p50(), "ms").baseline("2 L", bare.p50()).detail(delay);
    results.row("  its p99", times.p99(), "ms").baseline("p99 of 2 L", bare.p99());
    host.close().await
}
