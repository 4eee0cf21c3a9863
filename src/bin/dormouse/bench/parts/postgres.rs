//! The PostgreSQL engine, beside the same PostgreSQL with no Dormouse.

use std::time::Instant;

use dormouse::NewDatabase;
use dormouse::postgres::Options;

use crate::bench::Result;
use crate::bench::bare_postgres::{self, BarePostgres, first_row};
use crate::bench::data::fleet_db;
use crate::bench::harness::{CALL_INTERVAL, Harness};
use crate::bench::load::{burst, concurrently, medians, ms};
use crate::bench::postgres_host::PostgresHost;
use crate::bench::report::Target::{TimesAtLeast, TimesAtMost};
use crate::bench::report::{Measurements, count};
use crate::bench::usage::{self, CpuMeter};

pub async fn measure(harness: &Harness, results: &mut Measurements) -> Result<()> {
    let bare_server = BarePostgres::new().await?;
    let node = PostgresHost::new(harness, Options::default()).await?;
    let mut few = harness.clone();
    few.scale.samples = harness.scale.samples.div_ceil(4);
    let round_trip_ms = few.round_trips(1, CALL_INTERVAL).await?.p50();
    wakes(harness, results, &bare_server, &node, round_trip_ms).await?;
    herds(harness, results, &node).await?;
    rates(harness, results, &bare_server, &node).await?;
    node.host.close().await
}

async fn wakes(
    harness: &Harness,
    results: &mut Measurements,
    bare_server: &BarePostgres,
    node: &PostgresHost,
    round_trip_ms: f64,
) -> Result<()> {
    node.create("cached").await?;
    node.create("moved").await?;
    let mut rounds = Vec::new();
    // In turns, so that a busy moment of the machine slows all.
    for _ in 0..3 * harness.scale.rounds {
        let began = Instant::now();
        let (server, _) = bare_server.start("").await?;
        let bare = ms(began.elapsed());
        bare_postgres::end(server).await?;
        let new = PostgresHost::new(harness, Options::default()).await?;
        rounds.push([bare, node.wake("cached").await?, new.wake("moved").await?]);
        new.host.close().await?;
    }
    let [bare, cached, moved] = medians(&rounds);
    results
        .row("a bare start and its first row", bare, "ms")
        .detail(bare_server.run("postgres", "--version").await?.trim());
    for (work, time, times, trips) in
        [("with a current cache", cached, 1.2, 3.0), ("on a new host", moved, 3.0, 4.0)]
    {
        results
            .row(format!("a wake and its first row, {work}"), time, "ms")
            .baseline(format!("{times} x bare + {trips} L"), times * bare + trips * round_trip_ms)
            .target(TimesAtMost(1.0));
    }
    Ok(())
}

async fn herds(harness: &Harness, results: &mut Measurements, seeder: &PostgresHost) -> Result<()> {
    let size = harness.scale.samples / 5 + 1;
    for number in 0..size {
        let mut new = NewDatabase::new(fleet_db(number));
        new.template = Some("cached".into());
        seeder.host.controller.create_database(new).await?;
    }
    // The first herd gives each copy its own name, and is not reported.
    let quick = harness.scale.rounds == 1;
    for (round, per_cpu) in [4, 1, 2, 3, 4, 8, 16].into_iter().enumerate().take(if quick { 2 } else { 7 }) {
        let mut options = Options::default();
        options.max_concurrent_starts = per_cpu * usage::cpus();
        let at_once = options.max_concurrent_starts;
        let node = PostgresHost::new(harness, options).await?;
        let urls =
            concurrently(size, async |number| Ok(node.client.url(&fleet_db(number), "main").await?)).await?;
        let cpu = CpuMeter::start()?;
        let (time, answers) =
            burst(urls.into_iter().map(|url| async move { first_row(&url).await.map(drop) })).await;
        let busy = cpu.percent()?;
        let failed = answers.iter().filter(|answer| answer.is_err()).count();
        let detail = format!("CPUs {busy:.0}% busy; {failed} failed");
        if round > 0 {
            results
                .row(format!("{} at once on a new host, {at_once} at a time", count(size)), time, "ms")
                .detail(detail);
        }
        node.host.close().await?;
    }
    Ok(())
}

async fn rates(
    harness: &Harness,
    results: &mut Measurements,
    bare_server: &BarePostgres,
    node: &PostgresHost,
) -> Result<()> {
    let (clients, seconds) = if harness.scale.rounds == 1 { (2, 1) } else { (32, 8) };
    let pgbench = async |flags: &str, url: &str| {
        let output =
            bare_server.run("pgbench", &format!("-n -c{clients} -j2 -T{seconds} {flags} {url}")).await?;
        let rate =
            output.split("tps = ").nth(1).and_then(|after| after.split(' ').next()?.parse::<f64>().ok());
        Result::Ok(rate.ok_or_else(|| format!("pgbench said {output}"))?)
    };
    let fill = async |url: &str| bare_server.run("pgbench", &format!("-iq -s{clients} {url}")).await;
    let (server, _) = bare_server.start("").await?;
    fill(&bare_server.url()).await?;
    bare_postgres::end(server).await?;
    let url = node.client.url("cached", "main").await?;
    fill(&url).await?;
    // So that neither has its load's pages still to write.
    node.host.controller.stop("cached", "main").await?;

    let (server, _) = bare_server.start("synchronous_standby_names=pg_receivewal").await?;
    let (standby, proxy) = bare_server.standby(harness.latency.round_trip).await?;
    let theirs = pgbench("", &bare_server.url()).await?;
    let ours = pgbench("", &url).await?;
    results
        .row(format!("pgbench, {clients} clients and scale {clients}"), ours, "tps")
        .baseline("a synchronous standby at that delay", theirs)
        .target(TimesAtLeast(0.6));
    bare_postgres::end(standby).await?;
    drop(proxy);

    let pgbouncer = bare_server.pgbouncer().await?;
    let mut rounds = Vec::new();
    let (baseline, other) = match &pgbouncer {
        Some((_, url)) => ("PgBouncer", url.clone()),
        None => ("direct, with no PgBouncer", bare_server.url()),
    };
    for _ in 0..harness.scale.rounds.min(3) {
        rounds.push([pgbench("-S", &url).await?, pgbench("-S", &other).await?]);
    }
    let [ours, theirs] = medians(&rounds);
    let row = results.row("  select-only", ours, "tps").baseline(baseline, theirs);
    if pgbouncer.is_some() {
        row.target(TimesAtLeast(0.9));
    }
    drop(pgbouncer);
    bare_postgres::end(server).await
}
