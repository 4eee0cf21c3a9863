//! The PostgreSQL engine, beside the same PostgreSQL with no Dormouse.

use std::net::Ipv4Addr;
use std::time::Instant;

use dormouse::postgres::Options;
use dormouse::{Api, NewDatabase};
use tempfile::TempDir;
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

use super::handoff;
use crate::bench::Result;
use crate::bench::data::member;
use crate::bench::load::{burst, median, ms};
use crate::bench::report::Target::{TimesAtLeast, TimesAtMost};
use crate::bench::report::{Findings, count};
use crate::bench::rig::{Host, PACE, Rig};
use crate::bench::stock::{self, Stock, first_row};
use crate::bench::usage::{self, CpuMeter};

/// A host with an empty disk, and its two ports.
struct Node {
    host: Host,
    client: dormouse::Client,
    _serving: [AbortOnDropHandle<()>; 2],
    _disk: TempDir,
}

impl Node {
    async fn new(rig: &Rig, options: Options) -> Result<Self> {
        let disk = tempfile::tempdir()?;
        let host = rig
            .host_with(|builder| builder.cache_dir(disk.path()).cache_size(8 << 30).postgres(options))
            .await?;
        let bind = || TcpListener::bind((Ipv4Addr::LOCALHOST, 0));
        let (control, data) = (bind().await?, bind().await?);
        let (client, address) =
            (dormouse::Client::new(&format!("http://{}", control.local_addr()?))?, data.local_addr()?);
        let api = Api::builder(&host.controller).sql_address(address).pg_address(address).build()?;
        let serving = crate::postgres::port::serve(api.postgres_port(), data);
        let control = tokio::spawn(async move { drop(axum::serve(control, api.control_router()).await) });
        Ok(Self { host, client, _serving: [serving, AbortOnDropHandle::new(control)], _disk: disk })
    }

    /// Makes a database that has been used, and is Cold.
    async fn create(&self, db: &str) -> Result<()> {
        let mut new = NewDatabase::new(db);
        new.engine = Some("postgres".into());
        self.host.controller.create_database(new).await?;
        self.wake(db).await.map(drop)
    }

    /// The milliseconds from a connection's start to its first row. Then the database sleeps again.
    async fn wake(&self, db: &str) -> Result<f64> {
        let (url, began) = (self.client.url(db, "main").await?, Instant::now());
        let took = first_row(&url).await.map(|_| ms(began.elapsed()))?;
        self.host.controller.stop(db, "main").await?;
        Ok(took)
    }
}

pub async fn measure(rig: &Rig, found: &mut Findings) -> Result<()> {
    let (stock, node) = (Stock::new().await?, Node::new(rig, Options::default()).await?);
    let mut few = rig.clone();
    few.scale.samples = rig.scale.samples.div_ceil(4);
    let trip = few.round_trips(1, PACE).await?.p50();
    wakes(rig, found, (&stock, &node), trip).await?;
    herds(rig, found, &node).await?;
    rates(rig, found, (&stock, &node)).await?;
    node.host.close().await
}

pub async fn handoffs(rig: &Rig, found: &mut Findings) -> Result<()> {
    const TABLE: &[u8] = b"CREATE TABLE t (v int)";
    const INSERT: &[u8] = b"INSERT INTO t VALUES (1)";
    let (stock, node) = (Stock::new().await?, Node::new(rig, Options::default()).await?);
    let trip = rig.round_trips(1, PACE).await?.p50();
    let ((mut server, mut connection), mut restarts) = (stock.start("").await?, Vec::new());
    connection.run(TABLE, None).await?;
    for settings in ["shared_buffers=256MB max_connections=200", ""].repeat(rig.scale.rounds) {
        connection.run(INSERT, None).await?;
        let began = Instant::now();
        stock::end(server).await?;
        (server, connection) = stock.start(settings).await?;
        restarts.push(ms(began.elapsed()));
    }
    stock::end(server).await?;
    // Half of them have the larger buffers, and the longest stall is in one of those.
    let bare = median(restarts.into_iter().step_by(2));
    found.row("a bare stop, start as medium, and first row", bare, "ms");

    node.create("busy").await?;
    let (url, mut clients) = (node.client.url("busy", "main").await?, Vec::new());
    let mut connection = first_row(&url).await?;
    connection.run(TABLE, None).await?;
    for _ in 0..handoff::CLIENTS {
        let mut connection = first_row(&url).await?;
        clients.push(async move || Ok(connection.run(INSERT, None).await.map(drop)?));
    }
    let seen = handoff::under_writes(rig, (&node.client, "busy"), clients).await?;
    let counted = connection.run(b"SELECT count(*) FROM t", None).await?.rows;
    let rows = counted[0][0].as_deref().unwrap_or_default().parse()?;
    seen.report(found, "", (trip, rows), ("bare + 5 L", bare + 5.0 * trip));
    drop(connection);
    node.host.close().await
}

async fn wakes(rig: &Rig, found: &mut Findings, (stock, node): (&Stock, &Node), trip: f64) -> Result<()> {
    node.create("cached").await?;
    node.create("moved").await?;
    let mut rounds = Vec::new();
    // In turns, so that a busy moment of the machine slows all.
    for _ in 0..3 * rig.scale.rounds {
        let began = Instant::now();
        let (server, _) = stock.start("").await?;
        let bare = ms(began.elapsed());
        stock::end(server).await?;
        let new = Node::new(rig, Options::default()).await?;
        rounds.push([bare, node.wake("cached").await?, new.wake("moved").await?]);
        new.host.close().await?;
    }
    let [bare, cached, moved] = [0, 1, 2].map(|at| median(rounds.iter().map(|round| round[at])));
    found
        .row("a bare start and its first row", bare, "ms")
        .detail(stock.run("postgres", "--version").await?.trim());
    for (work, time, times, trips) in
        [("with a current cache", cached, 1.2, 3.0), ("on a new host", moved, 3.0, 4.0)]
    {
        (found.row(format!("a wake and its first row, {work}"), time, "ms"))
            .beside(format!("{times} x bare + {trips} L"), times * bare + trips * trip)
            .target(TimesAtMost(1.0));
    }
    Ok(())
}

async fn herds(rig: &Rig, found: &mut Findings, seeder: &Node) -> Result<()> {
    let size = rig.scale.samples / 5 + 1;
    for number in 0..size {
        let mut new = NewDatabase::new(member(number));
        new.template = Some("cached".into());
        seeder.host.controller.create_database(new).await?;
    }
    // The first herd gives each its name, and is not reported.
    let quick = rig.scale.rounds == 1;
    for (round, per_cpu) in [4, 1, 2, 3, 4, 8, 16].into_iter().enumerate().take(if quick { 2 } else { 7 }) {
        let mut options = Options::default();
        options.max_concurrent_starts = per_cpu * usage::cpus();
        let (at_once, node) = (options.max_concurrent_starts, Node::new(rig, options).await?);
        let urls = crate::bench::load::each(size, async |number| {
            Ok(node.client.url(&member(number), "main").await?)
        })
        .await?;
        let cpu = CpuMeter::start()?;
        let (time, answers) =
            burst(urls.into_iter().map(|url| async move { first_row(&url).await.map(drop) })).await;
        let detail = format!(
            "CPUs {:.0}% busy; {} failed",
            cpu.percent()?,
            answers.iter().filter(|it| it.is_err()).count()
        );
        if round > 0 {
            found
                .row(format!("{} at once on a new host, {at_once} at a time", count(size)), time, "ms")
                .detail(detail);
        }
        node.host.close().await?;
    }
    Ok(())
}

async fn rates(rig: &Rig, found: &mut Findings, (stock, node): (&Stock, &Node)) -> Result<()> {
    let (clients, seconds) = if rig.scale.rounds == 1 { (2, 1) } else { (32, 8) };
    let pgbench = async |flags: &str, url: &str| {
        let said = stock.run("pgbench", &format!("-n -c{clients} -j2 -T{seconds} {flags} {url}")).await?;
        let rate = said.split("tps = ").nth(1).and_then(|rest| rest.split(' ').next()?.parse::<f64>().ok());
        Result::Ok(rate.ok_or_else(|| format!("pgbench said {said}"))?)
    };
    let fill = async |url: &str| stock.run("pgbench", &format!("-iq -s{clients} {url}")).await;
    let (server, _) = stock.start("").await?;
    fill(&stock.url()).await?;
    stock::end(server).await?;
    let url = node.client.url("cached", "main").await?;
    fill(&url).await?;
    // So that neither has its load's pages still to write.
    node.host.controller.stop("cached", "main").await?;

    let (server, _) = stock.start("synchronous_standby_names=pg_receivewal").await?;
    let (standby, proxy) = stock.standby(rig.weather.delay).await?;
    let theirs = pgbench("", &stock.url()).await?;
    (found.row(format!("pgbench, {clients} clients and scale {clients}"), pgbench("", &url).await?, "tps"))
        .beside("a synchronous standby at that delay", theirs)
        .target(TimesAtLeast(0.6));
    stock::end(standby).await?;
    drop(proxy);

    let (bouncer, mut rounds) = (stock.pgbouncer().await?, Vec::new());
    let (baseline, other) =
        bouncer.as_ref().map_or(("direct, with no PgBouncer", stock.url()), |it| ("PgBouncer", it.1.clone()));
    for _ in 0..rig.scale.rounds.min(3) {
        rounds.push([pgbench("-S", &url).await?, pgbench("-S", &other).await?]);
    }
    let [ours, theirs] = [0, 1].map(|at| median(rounds.iter().map(|round| round[at])));
    let row = found.row("  select-only", ours, "tps").beside(baseline, theirs);
    if bouncer.is_some() {
        row.target(TimesAtLeast(0.9));
    }
    drop(bouncer);
    stock::end(server).await
}
