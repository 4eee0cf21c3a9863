//! Reads, and the starts that come before each.

use std::sync::Arc;
use std::time::{Duration, Instant};

use dormouse::sqlite::RunningSqlite;
use dormouse::sqlite::rusqlite::{self, Connection};
use futures::TryStreamExt;
use parking_lot::Mutex;

use super::download::{AT_ONCE, Stored};
use crate::bench::data::{self, POINT_READ, ROW_BYTES, SCAN, scattered};
use crate::bench::load::{OpenLoop, closed_loop, median, ms};
use crate::bench::report::Target::{AtLeast, AtMost, TimesAtMost};
use crate::bench::report::{Findings, Plot};
use crate::bench::rig::Rig;
use crate::bench::{Result, usage};

fn point_read(db: &Connection, id: i64) -> rusqlite::Result<u64> {
    db.prepare_cached(POINT_READ)?.query_row([id], |row| Ok(row.get::<_, Vec<u8>>(0)?.len() as u64))
}

/// The microseconds that each of many point reads takes, and the fewest bytes that one gave.
fn point_reads(db: &Connection, rows: u64) -> rusqlite::Result<(f64, u64)> {
    let (began, mut fewest) = (Instant::now(), u64::MAX);
    for number in 0..rows as usize {
        fewest = fewest.min(point_read(db, scattered(number, rows))?);
    }
    Ok((1000.0 * ms(began.elapsed()) / rows as f64, fewest))
}

pub async fn warm(rig: &Rig, found: &mut Findings) -> Result<()> {
    let (rows, scale) = (rig.scale.medium, rig.scale);
    let file = data::imported(rig, "warm", rows).await?;
    let (host, local) = (rig.host().await?, Connection::open(&file)?);
    let handle = host.controller.start("warm", "main").await?;
    let (sql, engine) = (handle.sqlite().clone(), handle.engine::<RunningSqlite>()?);
    sql.query_rows(SCAN, ()).await?;

    // In turns, so that a busy moment of the machine slows both.
    let mut rounds = Vec::new();
    for _ in 0..2 * scale.rounds + 1 {
        let (lent, bytes) = engine.with_read_connection(move |db| point_reads(db, rows)).await?;
        data::expect(bytes, ROW_BYTES)?;
        let began = Instant::now();
        data::expect(sql.query_one(SCAN, ()).await?, rows * ROW_BYTES)?;
        let (scan, began) = (ms(began.elapsed()), Instant::now());
        local.query_row(SCAN, [], |row| row.get::<_, i64>(0))?;
        rounds.push([lent, scan, ms(began.elapsed()), point_reads(&local, rows)?.0]);
    }
    let [lent, scan, local_scan, local_read] =
        [0, 1, 2, 3].map(|at| median(rounds.iter().map(|round| round[at])));
    let (size, target, baseline) = (data::size(rows), TimesAtMost(1.25), "rusqlite, local file");
    found.row(format!("warm full scan, {size}"), scan, "ms").beside(baseline, local_scan).target(target);
    found
        .row("warm point read, on a lent connection", lent, "us")
        .beside(baseline, local_read)
        .target(target);

    let ours = move |number| {
        let sql = sql.clone();
        async move { data::read(&sql, scattered(number, rows)).await }
    };
    let local = Arc::new(Mutex::new(local));
    let theirs = move |number| {
        let local = local.clone();
        let read = move || point_read(&local.lock(), scattered(number, rows));
        async move { data::expect(tokio::task::spawn_blocking(read).await??, ROW_BYTES) }
    };
    let call = 1e6 / closed_loop(1, scale.period / 3, ours.clone()).await?;
    let handed = 1e6 / closed_loop(1, scale.period / 3, theirs.clone()).await?;
    found.row("warm point read, as an async call", call, "us").beside(baseline, local_read).target(target);
    found.row("  beside async use of rusqlite", call, "us").beside("in spawn_blocking", handed);

    let (pace, samples) = (Duration::from_millis(1), 15 * scale.samples);
    let (ours, _) = OpenLoop::start(pace, samples, ours).finish().await?;
    let (theirs, _) = OpenLoop::start(pace, samples, theirs).finish().await?;
    (found.row("  its p99, at 1,000 a second", 1000.0 * ours.p99(), "us"))
        .beside("in spawn_blocking", 1000.0 * theirs.p99());
    found.distribution(Plot::Warm, "Dormouse", &ours);
    found.distribution(Plot::Warm, "rusqlite on a local file, in spawn_blocking", &theirs);
    drop(handle);
    host.close().await
}

pub async fn cold_scan(rig: &Rig, found: &mut Findings) -> Result<()> {
    let rows = rig.scale.scanned;
    let stored = Stored::upload(rig, data::imported(rig, "scanned", rows).await?.path()).await?;
    let (mut scans, mut downloads) = (Vec::new(), Vec::new());
    for _ in 0..rig.scale.rounds {
        let host = rig.host().await?;
        let began = Instant::now();
        let bytes = host.controller.start("scanned", "main").await?.sqlite().query_one(SCAN, ()).await?;
        scans.push(ms(began.elapsed()));
        data::expect(bytes, rows * ROW_BYTES)?;
        host.close().await?;

        let began = Instant::now();
        stored.in_ranges().try_for_each(async |_| Ok(())).await?;
        downloads.push(ms(began.elapsed()));
    }
    let began = Instant::now();
    stored.in_one_request().await?;
    let (whole, scan) = (ms(began.elapsed()), median(scans));
    (found
        .row(format!("cold full scan, {}", data::size(rows)), scan, "ms")
        .beside("one GET of the file", whole))
    .target(TimesAtMost(1.5));
    (found.row("  beside a parallel download", scan, "ms"))
        .beside(format!("{AT_ONCE} ranges at once"), median(downloads))
        .target(TimesAtMost(1.5));
    Ok(())
}

pub async fn starts(rig: &Rig, found: &mut Findings) -> Result<()> {
    data::fleet(rig, 0..1).await?;
    // No heartbeat falls due meanwhile.
    let host = rig.host_with(|builder| builder.lease_ttl(Duration::from_secs(60))).await?;
    let period = rig.scale.period / 3;
    let handle = data::first_row(&host.controller, "db0", "main", 1).await?;
    // A clone for each call would be a good part of what is measured.
    let controller: &'static _ = Box::leak(Box::new(host.controller.clone()));
    let start = move |_| async move { Ok(controller.start("db0", "main").await.map(drop)?) };
    let status = move |_| async move { Ok(controller.status("db0", "main").await.map(drop)?) };
    let both = async {
        (closed_loop(usage::cpus(), period, start).await, closed_loop(usage::cpus(), period, status).await)
    };
    let ((starts, statuses), requests) = host.link.record(both).await;
    found.row("starts a second of an Active database", starts?, "").target(AtLeast(1e6));
    found.row("statuses a second", statuses?, "");
    let about_it = requests.iter().filter(|request| request.key.parts().any(|part| part.as_ref() == "db0"));
    found.row("  store requests for them all", about_it.count() as f64, "").target(AtMost(0.0));
    drop(handle);
    host.close().await
}
