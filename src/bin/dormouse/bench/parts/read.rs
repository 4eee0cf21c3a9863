//! Reads, and the starts that come before each.

use std::sync::Arc;
use std::time::{Duration, Instant};

use dormouse::sqlite::RunningSqlite;
use dormouse::sqlite::rusqlite::{self, Connection};
use futures::TryStreamExt;
use parking_lot::Mutex;

use super::download::{AT_ONCE, StoredFile};
use crate::bench::data::{self, POINT_READ, ROW_BYTES, SCAN, scattered_id};
use crate::bench::harness::Harness;
use crate::bench::load::{OpenLoop, closed_loop, median, medians, ms};
use crate::bench::report::Target::{AtLeast, AtMost, TimesAtMost};
use crate::bench::report::{Measurements, Plot};
use crate::bench::{Result, usage};

fn point_read(db: &Connection, id: i64) -> rusqlite::Result<u64> {
    db.prepare_cached(POINT_READ)?.query_row([id], |row| Ok(row.get::<_, Vec<u8>>(0)?.len() as u64))
}

/// The microseconds that each of many point reads takes, and the fewest bytes that one gave.
fn point_reads(db: &Connection, rows: u64) -> rusqlite::Result<(f64, u64)> {
    let began = Instant::now();
    let mut fewest = u64::MAX;
    for number in 0..rows as usize {
        fewest = fewest.min(point_read(db, scattered_id(number, rows))?);
    }
    Ok((1000.0 * ms(began.elapsed()) / rows as f64, fewest))
}

pub async fn warm(harness: &Harness, results: &mut Measurements) -> Result<()> {
    let rows = harness.scale.medium;
    let scale = harness.scale;
    let file = data::create_cold(harness, "warm", rows).await?;
    let host = harness.host().await?;
    let local = Connection::open(&file)?;
    let handle = host.controller.start("warm", "main").await?;
    let sql = handle.sqlite().clone();
    let engine = handle.engine::<RunningSqlite>()?;
    sql.query_rows(SCAN, ()).await?;

    // In turns, so that a busy moment of the machine slows both.
    let mut rounds = Vec::new();
    for _ in 0..2 * scale.rounds + 1 {
        let (raw_read, bytes) = engine.with_read_connection(move |db| point_reads(db, rows)).await?;
        data::check_size(bytes, ROW_BYTES)?;
        let began = Instant::now();
        data::check_size(sql.query_one(SCAN, ()).await?, rows * ROW_BYTES)?;
        let scan = ms(began.elapsed());
        let began = Instant::now();
        local.query_row(SCAN, [], |row| row.get::<_, i64>(0))?;
        let local_scan = ms(began.elapsed());
        let (local_read, _) = point_reads(&local, rows)?;
        rounds.push([raw_read, scan, local_scan, local_read]);
    }
    let [raw_read, scan, local_scan, local_read] = medians(&rounds);
    let size = data::size(rows);
    let target = TimesAtMost(1.25);
    let baseline = "rusqlite, local file";
    results.row(format!("warm full scan, {size}"), scan, "ms").baseline(baseline, local_scan).target(target);
    results
        .row("warm point read, on a lent connection", raw_read, "us")
        .baseline(baseline, local_read)
        .target(target);

    let ours = move |number| {
        let sql = sql.clone();
        async move { data::read(&sql, scattered_id(number, rows)).await }
    };
    let local = Arc::new(Mutex::new(local));
    let theirs = move |number| {
        let local = local.clone();
        let read = move || point_read(&local.lock(), scattered_id(number, rows));
        async move { data::check_size(tokio::task::spawn_blocking(read).await??, ROW_BYTES) }
    };
    let call = 1e6 / closed_loop(1, scale.period / 3, ours.clone()).await?;
    let blocking_call = 1e6 / closed_loop(1, scale.period / 3, theirs.clone()).await?;
    results
        .row("warm point read, as an async call", call, "us")
        .baseline(baseline, local_read)
        .target(target);
    results.row("  beside async use of rusqlite", call, "us").baseline("in spawn_blocking", blocking_call);

    let interval = Duration::from_millis(1);
    let samples = 15 * scale.samples;
    let (ours, _) = OpenLoop::start(interval, samples, ours).finish().await?;
    let (theirs, _) = OpenLoop::start(interval, samples, theirs).finish().await?;
    results
        .row("  its p99, at 1,000 a second", 1000.0 * ours.p99(), "us")
        .baseline("in spawn_blocking", 1000.0 * theirs.p99());
    results.distribution(Plot::Warm, "Dormouse", &ours);
    results.distribution(Plot::Warm, "rusqlite on a local file, in spawn_blocking", &theirs);
    drop(handle);
    host.close().await
}

pub async fn cold_scan(harness: &Harness, results: &mut Measurements) -> Result<()> {
    let rows = harness.scale.scanned;
    let file = data::create_cold(harness, "scanned", rows).await?;
    let stored = StoredFile::upload(harness, file.path()).await?;
    drop(file);
    let mut scans = Vec::new();
    let mut downloads = Vec::new();
    for _ in 0..harness.scale.rounds {
        let host = harness.host().await?;
        let began = Instant::now();
        let bytes = host.controller.start("scanned", "main").await?.sqlite().query_one(SCAN, ()).await?;
        scans.push(ms(began.elapsed()));
        data::check_size(bytes, rows * ROW_BYTES)?;
        host.close().await?;

        let began = Instant::now();
        stored.in_ranges().try_for_each(async |_| Ok(())).await?;
        downloads.push(ms(began.elapsed()));
    }
    let began = Instant::now();
    stored.in_one_request().await?;
    let whole = ms(began.elapsed());
    let scan = median(scans);
    results
        .row(format!("cold full scan, {}", data::size(rows)), scan, "ms")
        .baseline("one GET of the file", whole)
        .target(TimesAtMost(1.5));
    results
        .row("  beside a parallel download", scan, "ms")
        .baseline(format!("{AT_ONCE} ranges at once"), median(downloads))
        .target(TimesAtMost(1.5));
    Ok(())
}

pub async fn starts(harness: &Harness, results: &mut Measurements) -> Result<()> {
    data::create_fleet(harness, 0..1).await?;
    // No heartbeat falls due meanwhile.
    let host = harness.host_with(|builder| builder.lease_ttl(Duration::from_secs(60))).await?;
    let period = harness.scale.period / 3;
    let handle = data::first_row(&host.controller, "db0", "main", 1).await?;
    // A clone for each call would be a good part of what is measured.
    let controller: &'static _ = Box::leak(Box::new(host.controller.clone()));
    let start = move |_| async move { Ok(controller.start("db0", "main").await.map(drop)?) };
    let status = move |_| async move { Ok(controller.status("db0", "main").await.map(drop)?) };
    let both = async {
        let starts = closed_loop(usage::cpus(), period, start).await;
        let statuses = closed_loop(usage::cpus(), period, status).await;
        (starts, statuses)
    };
    let ((starts, statuses), requests) = host.store.record(both).await;
    results.row("starts a second of an Active database", starts?, "").target(AtLeast(1e6));
    results.row("statuses a second", statuses?, "");
    let of_database =
        requests.iter().filter(|recorded| recorded.request.key.split('/').any(|part| part == "db0"));
    results.row("  store requests for them all", of_database.count() as f64, "").target(AtMost(0.0));
    drop(handle);
    host.close().await
}
