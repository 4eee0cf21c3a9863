//! Large PostgreSQL databases: their wakes on a new host, and what a load and a branch store.

use std::time::{Duration, Instant};

use dormouse::engine::Import;
use dormouse::postgres::Options;
use dormouse::{At, LifecycleState};
use dormouse_delayed_store::Verb;
use dormouse_postgres::{Connection, Script};

use crate::bench::Result;
use crate::bench::bare_postgres::{self, BarePostgres, first_row};
use crate::bench::harness::{CALL_INTERVAL, Harness};
use crate::bench::load::{medians, ms};
use crate::bench::postgres_host::{PostgresHost, new_postgres};
use crate::bench::report::Measurements;
use crate::bench::report::Target::{AtMost, TimesAtMost};

/// Eight rows fill a page.
const ROWS_PER_MB: u64 = 1000;
const HOT_ROW: &str = "SELECT length(body) FROM t WHERE id = 77";
const SCAN: &str = "SELECT count(body) FROM t";
const POLL: Duration = Duration::from_millis(100);

pub async fn measure(harness: &Harness, results: &mut Measurements) -> Result<()> {
    let is_quick = harness.scale.rounds == 1;
    let (sizes, scanned) = if is_quick { (&[5][..], 5) } else { (&[30, 500, 5000][..], 500) };
    let mut few = harness.clone();
    few.scale.samples = harness.scale.samples.div_ceil(4);
    let round_trip_ms = few.round_trips(1, CALL_INTERVAL).await?.p50();
    let bare_server = BarePostgres::new().await?;
    let (server, mut connection) = bare_server.start("").await?;
    connection.run(table(sizes[0]).as_bytes(), None).await?;
    bare_postgres::end(server).await?;

    for &megabytes in sizes {
        let db = format!("size-{megabytes}");
        import(harness, &db, megabytes).await?;
        wakes(harness, results, &bare_server, &db, megabytes, round_trip_ms).await?;
        if megabytes == scanned {
            scans(harness, results, &db, megabytes).await?;
        }
    }
    load_and_branch(harness, results, scanned).await
}

/// A table whose rows compress to about a tenth.
fn table(megabytes: u64) -> String {
    format!(
        "CREATE TABLE t AS SELECT id, md5(id::text) || md5((-id)::text) || repeat('x', 880) AS body \
         FROM generate_series(1, {}) id; ALTER TABLE t ADD PRIMARY KEY (id);",
        megabytes * ROWS_PER_MB
    )
}

/// Makes a Cold database whose last session read the hot row.
async fn import(harness: &Harness, db: &str, megabytes: u64) -> Result<()> {
    let node = PostgresHost::new(harness, Options::default()).await?;
    let script = futures::stream::iter([Ok(table(megabytes).into())]);
    node.host.controller.import(new_postgres(db), Import::new("table.sql", Box::pin(script))).await?;
    for _ in 0..2 {
        wake(&node, db).await?;
        node.host.controller.stop(db, "main").await?;
    }
    node.host.close().await
}

async fn timed(connection: &mut Connection, sql: &str) -> Result<f64> {
    let began = Instant::now();
    let rows = connection.run(sql.as_bytes(), None).await?.rows;
    if rows.len() == 1 { Ok(ms(began.elapsed())) } else { Err(format!("{sql} gave {rows:?}").into()) }
}

/// The milliseconds from a connection's start to the hot row, and that connection.
async fn wake(node: &PostgresHost, db: &str) -> Result<(f64, Connection)> {
    let url = node.client.url(db, "main").await?;
    let began = Instant::now();
    let mut connection = first_row(&url).await?;
    timed(&mut connection, HOT_ROW).await?;
    Ok((ms(began.elapsed()), connection))
}

async fn wakes(
    harness: &Harness,
    results: &mut Measurements,
    bare_server: &BarePostgres,
    db: &str,
    megabytes: u64,
    round_trip_ms: f64,
) -> Result<()> {
    let count = 2 * harness.scale.rounds as u64 - 1;
    let mut rounds = Vec::new();
    for round in 1..=count {
        let began = Instant::now();
        let (server, mut connection) = bare_server.start("").await?;
        timed(&mut connection, HOT_ROW).await?;
        let bare = ms(began.elapsed());
        bare_postgres::end(server).await?;
        let node = PostgresHost::new(harness, Options::default()).await?;
        let (first, mut connection) = wake(&node, db).await?;
        // Each round has a row that no earlier one has read.
        let id = megabytes * ROWS_PER_MB * round / (count + 1);
        let other = timed(&mut connection, &format!("SELECT length(body) FROM t WHERE id = {id}")).await?;
        rounds.push([bare, first, other]);
        drop(connection);
        node.host.close().await?;
    }
    let [bare, first, other] = medians(&rounds);
    results
        .row(format!("{megabytes} MB on a new host: a row in the hot set"), first, "ms")
        .baseline("1.5 x bare + 4 L", 1.5 * bare + 4.0 * round_trip_ms)
        .target(TimesAtMost(1.0))
        .detail(format!("bare takes {bare:.1} ms"));
    results
        .row("  then a row outside it", other, "ms")
        .baseline("5 L", 5.0 * round_trip_ms)
        .target(TimesAtMost(1.0));
    Ok(())
}

async fn scans(harness: &Harness, results: &mut Measurements, db: &str, megabytes: u64) -> Result<()> {
    let wake_and_scan = async |download_first| {
        let mut options = Options::default();
        options.download_first = download_first;
        let node = PostgresHost::new(harness, options).await?;
        let (woken, mut connection) = wake(&node, db).await?;
        let scanned = timed(&mut connection, SCAN).await?;
        drop(connection);
        node.host.close().await.map(|()| woken + scanned)
    };
    let mut rounds = Vec::new();
    for _ in 0..harness.scale.rounds.min(3) {
        rounds.push([wake_and_scan(false).await?, wake_and_scan(true).await?]);
    }
    let [cold, restored] = medians(&rounds);
    results
        .row(format!("a wake and a cold scan of {megabytes} MB"), cold, "ms")
        .baseline("a full restore and a warm scan", restored)
        .target(TimesAtMost(1.5));
    Ok(())
}

/// Loads rows of random digits with `COPY`, stops, and leaves a branch to fall asleep after one statement.
async fn load_and_branch(harness: &Harness, results: &mut Measurements, megabytes: u64) -> Result<()> {
    const DB: &str = "loaded";
    const POSITION: &[u8] = b"SELECT pg_current_wal_lsn() - '0/0'";
    let env = dormouse_core::Env::system();
    let row = |id| format!("{id}\t{}\n", [(); 12].map(|()| format!("{:016x}", env.random())).concat());
    let rows: String = (0..megabytes * 4400).map(row).chain(["\\.\n".to_owned()]).collect();
    let node = PostgresHost::new(harness, Options::default()).await?;
    let controller = &node.host.controller;
    node.create(DB).await?;
    let mut connection = first_row(&node.client.url(DB, "main").await?).await?;
    connection.run(b"CREATE TABLE t (id int, body text)", None).await?;
    let load = async move {
        let mut positions = Vec::new();
        let mut script = Script::new(rows.as_bytes());
        for sql in [POSITION, b"COPY t FROM STDIN", POSITION] {
            let answer = connection.run(sql, Some(&mut script)).await?.rows;
            positions.extend(answer.into_iter().flatten().flatten().flat_map(|it| it.parse::<f64>()));
        }
        drop(connection);
        controller.stop(DB, "main").await?;
        Result::Ok(positions[1] - positions[0])
    };
    let (wal, requests) = node.host.store.record(load).await;
    let uploaded: u64 =
        requests.iter().filter(|it| it.request.verb == Verb::Put).map(|it| it.request.bytes).sum();
    results
        .row(format!("uploaded for a COPY of {megabytes} MB, and a stop"), uploaded as f64 / 1e6, "MB")
        .baseline("its WAL", wal? / 1e6)
        .target(TimesAtMost(3.0));

    controller.create_branch(DB, "child", "main", At::Head).await?;
    first_row(&node.client.url(DB, "child").await?).await?;
    if harness.scale.rounds == 1 {
        controller.stop(DB, "child").await?;
    }
    while controller.status(DB, "child").await?.state != LifecycleState::Cold {
        tokio::time::sleep(POLL).await;
    }
    let private = controller.branch(DB, "child").await?.divergence.private_bytes;
    results
        .row("private to its branch, asleep after one read", private as f64 / 1e6, "MB")
        .target(AtMost(5.0));
    node.host.close().await
}
