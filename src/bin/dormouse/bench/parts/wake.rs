//! From a Cold database to its first row.

use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use dormouse::sqlite::rusqlite::Connection;
use dormouse::{At, WakeTiming};
use futures::TryStreamExt;

use super::download::{AT_ONCE, Stored};
use crate::bench::Result;
use crate::bench::data::{self, POINT_READ, ROW_BYTES, first_row, member, scattered};
use crate::bench::link::{Verb, Weather};
use crate::bench::load::{Latencies, OpenLoop, each, median, ms};
use crate::bench::report::Target::{AtMost, TimesAtMost, TimesFaster};
use crate::bench::report::{Findings, Plot, count};
use crate::bench::rig::{Host, PACE, Rig};

/// How many rows a branch reads before it sleeps. They make its hot set.
const HOT_ROWS: usize = 32;

/// Cold branches of one database, each of which has been in use. Each sample wakes its own.
struct Sleepers {
    db: String,
    rows: u64,
}

struct Wakes {
    times: Latencies,
    timings: Vec<WakeTiming>,
    most_bytes_read: u64,
}

fn branch(number: usize) -> String {
    format!("b{number}")
}

impl Sleepers {
    async fn of(rig: &Rig, db: &str, rows: u64) -> Result<Self> {
        let seeder = rig.seeder().await?;
        for number in 0..rig.scale.samples {
            seeder.create_branch(db, branch(number), "main", At::Head).await?;
        }
        each(rig.scale.samples, async |number| {
            for row in 0..HOT_ROWS {
                first_row(&seeder, db, &branch(number), scattered(row, rows)).await?;
            }
            Ok(seeder.stop(db, &branch(number)).await?)
        })
        .await?;
        seeder.shutdown().await?;
        Ok(Self { db: db.to_owned(), rows })
    }

    /// Each host wakes one branch, and reads the row that `row` picks. Then they sleep again.
    async fn wake(&self, hosts: &Arc<[Host]>, row: fn(usize) -> usize) -> Result<Wakes> {
        let (db, rows, shared) = (self.db.clone(), self.rows, hosts.clone());
        let call = move |number| {
            let (db, Host { controller, link }) = (db.clone(), Host::clone(&shared[number]));
            async move {
                let id = scattered(row(number), rows);
                let (handle, requests) = link.record(first_row(&controller, &db, &branch(number), id)).await;
                let reads = requests.iter().filter(|request| request.verb == Verb::Get);
                Ok((handle?.timing(), reads.map(|request| request.bytes).sum::<u64>()))
            }
        };
        let (times, wakes) = OpenLoop::start(PACE, hosts.len(), call).finish().await?;
        each(hosts.len(), async |number| {
            // As before their last sleep, so that the hot set stays what it was.
            for row in 0..HOT_ROWS {
                first_row(&hosts[number].controller, &self.db, &branch(number), scattered(row, rows)).await?;
            }
            Ok(hosts[number].controller.stop(&self.db, &branch(number)).await?)
        })
        .await?;
        let most_bytes_read = wakes.iter().map(|wake| wake.1).max().unwrap_or_default();
        Ok(Wakes { times, timings: wakes.into_iter().map(|wake| wake.0).collect(), most_bytes_read })
    }

    /// Wakes each on a host of its own, as many times as `rows` has ways to pick a row.
    async fn on_new_hosts<const N: usize>(
        &self,
        rig: &Rig,
        rows: [fn(usize) -> usize; N],
    ) -> Result<[Wakes; N]> {
        let hosts: Arc<[Host]> = each(rig.scale.samples, async |_| rig.host().await).await?.into();
        let mut passes = Vec::new();
        for row in rows {
            passes.push(self.wake(&hosts, row).await?);
        }
        each(hosts.len(), async |number| hosts[number].close().await).await?;
        Ok(passes.try_into().ok().expect("there is a pass for each"))
    }
}

fn hot(number: usize) -> usize {
    number % HOT_ROWS
}

fn unread(number: usize) -> usize {
    HOT_ROWS + number
}

/// Where the time of these wakes went.
pub fn split(timings: &[WakeTiming]) -> String {
    let p50 = |part: fn(&WakeTiming) -> f64| median(timings.iter().map(part));
    let (queue, start, warm) = (p50(|t| t.queued_ms), p50(|t| t.process_start_ms), p50(|t| t.cache_warm_ms));
    format!("queue {queue:.2}, process start {start:.2}, cache warm {warm:.2}")
}

/// One and two bare requests in a row.
struct Bare([Latencies; 2]);

impl Bare {
    async fn measure(rig: &Rig) -> Result<Self> {
        Ok(Self(tokio::try_join!(rig.round_trips(1, PACE), rig.round_trips(2, PACE))?.into()))
    }
}

/// The rows of one size. It gives the wakes in the hot set, and those outside it.
async fn of_size(rig: &Rig, found: &mut Findings, bare: &Bare, db: &str, rows: u64) -> Result<[Wakes; 2]> {
    let (size, [one, two]) = (data::size(rows), bare.0.each_ref().map(Latencies::p50));
    let sleepers = Sleepers::of(rig, db, rows).await?;
    let [cold, again] = sleepers.on_new_hosts(rig, [hot, hot]).await?;
    let [outside] = sleepers.on_new_hosts(rig, [unread]).await?;
    (found.row(format!("cold first row, {size}"), cold.times.p50(), "ms").beside("2 L", two))
        .target(TimesAtMost(1.15))
        .detail(split(&cold.timings));
    found.row("  its p99", cold.times.p99(), "ms").beside("2 L", two).target(TimesAtMost(1.5));
    (found.row("  on the host that last ran it", again.times.p50(), "ms").beside("1 L", one))
        .target(TimesAtMost(1.25));
    found.row("  of a row outside the hot set", outside.times.p50(), "ms").beside("2 L", two);

    let (host, name) = (rig.host().await?, db.to_owned());
    let controller = host.controller.clone();
    let create = move |number| {
        let (controller, db) = (controller.clone(), name.clone());
        async move { Ok(controller.create_branch(&db, format!("new{number}"), &branch(number), At::Head).await?) }
    };
    let (times, _) = OpenLoop::start(PACE, rig.scale.samples.div_ceil(4), create).finish().await?;
    (found
        .row(format!("create a branch of a Cold parent, {size}"), times.p50(), "ms")
        .beside("4 L", 4.0 * one))
    .target(TimesAtMost(1.1));
    host.close().await?;

    if rows != rig.scale.medium {
        found.distribution(Plot::Cold, size, &cold.times);
    }
    if rows == rig.scale.large {
        found.distribution(Plot::Cold, "the same, on the host that last ran it", &again.times);
        found.distribution(Plot::Cold, "the same, outside the hot set", &outside.times);
    }
    Ok([cold, outside])
}

pub async fn small(rig: &Rig, found: &mut Findings) -> Result<()> {
    let bare = Bare::measure(rig).await?;
    found.distribution(Plot::Cold, "a bare GET, then a bare PUT", &bare.0[1]);
    for (db, rows) in [("small", rig.scale.small), ("medium", rig.scale.medium)] {
        data::imported(rig, db, rows).await?;
        of_size(rig, found, &bare, db, rows).await?;
    }
    Ok(())
}

pub async fn large(rig: &Rig, found: &mut Findings) -> Result<()> {
    let (rows, bare) = (rig.scale.large, Bare::measure(rig).await?);
    let stored = Stored::upload(rig, data::imported(rig, "large", rows).await?.path()).await?;
    let [cold, outside] = of_size(rig, found, &bare, "large", rows).await?;
    (found.row("the most that a wake read, outside the hot set", outside.most_bytes_read as f64 / 1e6, "MB"))
        .target(AtMost(2.0));

    let mut restores = Vec::new();
    for _ in 0..rig.scale.rounds.min(3) {
        let (began, file) = (Instant::now(), tempfile::NamedTempFile::new()?);
        let write =
            async |(offset, bytes): (u64, bytes::Bytes)| Ok(file.as_file().write_all_at(&bytes, offset)?);
        stored.in_ranges().try_for_each(write).await?;
        let row: Vec<u8> = Connection::open(&file)?.query_row(POINT_READ, [1], |row| row.get(0))?;
        restores.push(ms(began.elapsed()));
        data::expect(row.len() as u64, ROW_BYTES)?;
    }
    (found.row(format!("cold first row, {}, beside a restore", data::size(rows)), cold.times.p50(), "ms"))
        .beside(format!("{AT_ONCE} ranges at once, then open"), median(restores))
        .target(TimesFaster(30.0));
    Ok(())
}

/// Each commit rewrites one row, in a log entry of its own, and all history is kept.
pub async fn after_history(rig: &Rig, found: &mut Findings) -> Result<()> {
    const ROWS: u64 = 100;
    const YOUNG: u64 = 100;
    // One at a time, the long history would take an hour on a real bucket.
    let (old, mut times) =
        (if rig.in_memory { rig.scale.history } else { rig.scale.history.min(2000) }, Vec::new());
    for (db, commits) in [("young", YOUNG), ("old", old)] {
        data::imported(rig, db, ROWS).await?;
        let seeder = rig.seeder().await?;
        let sql = seeder.start(db, "main").await?.sqlite().clone();
        for commit in 0..commits as usize {
            let update = "UPDATE t SET v = randomblob(length(v)) WHERE id = ?";
            sql.execute(update, [scattered(commit, ROWS)]).await?;
        }
        seeder.shutdown().await?;
        let mut few = rig.clone();
        few.scale.samples = rig.scale.samples.div_ceil(4);
        let [wakes] = Sleepers::of(&few, db, ROWS).await?.on_new_hosts(&few, [hot]).await?;
        times.push(wakes.times.p50());
    }
    (found.row(format!("cold first row after {} commits", count(old as usize)), times[1], "ms"))
        .beside(format!("after {YOUNG}"), times[0])
        .target(TimesAtMost(1.5));
    Ok(())
}

/// One host wakes a fleet, so that it can learn what is slow for this store.
pub async fn long_tail(rig: &Rig, found: &mut Findings) -> Result<()> {
    // A store with no delay added has the tail that it has.
    let tail = rig.weather.tail.or(Some(5 * rig.weather.delay).filter(|tail| !tail.is_zero()));
    let mut rig = Rig { weather: Weather { tail, ..rig.weather }, ..rig.clone() };
    rig.scale.samples *= 10;
    let (samples, pace) = (rig.scale.samples, Duration::from_millis(5));
    data::fleet(&rig, 0..samples).await?;
    let host = rig.host_with(|builder| builder.idle_timeout(Duration::from_secs(1))).await?;
    let controller = host.controller.clone();
    let wake = move |number| {
        let controller = controller.clone();
        async move { first_row(&controller, &member(number), "main", 1).await.map(drop) }
    };
    let (wakes, bare) = tokio::join!(OpenLoop::start(pace, samples, wake).finish(), rig.round_trips(2, pace));
    let ((times, _), bare) = (wakes?, bare?);
    let delay =
        tail.map(|tail| format!("the delay's p99 is {} ms", ms(tail))).unwrap_or("no delay added".into());
    found.row("cold first row, long tail", times.p50(), "ms").beside("2 L", bare.p50()).detail(delay);
    found.row("  its p99", times.p99(), "ms").beside("p99 of 2 L", bare.p99());
    host.close().await
}
