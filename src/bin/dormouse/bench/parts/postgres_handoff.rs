//! How long a handoff of PostgreSQL holds up its clients, beside a bare restart.

use std::time::Instant;

use dormouse::Client;
use dormouse::postgres::Options;

use super::handoff::{self, CLIENTS, StallLimit, WriteStats};
use crate::bench::Result;
use crate::bench::bare_postgres::{self, BarePostgres, first_row};
use crate::bench::harness::{CALL_INTERVAL, Harness};
use crate::bench::load::{median, ms};
use crate::bench::postgres_host::{PostgresHost, new_postgres};
use crate::bench::report::Measurements;
use crate::bench::s3_server::S3Server;
use crate::bench::server::Server;

const TABLE: &[u8] = b"CREATE TABLE t (v int)";
const INSERT: &[u8] = b"INSERT INTO t VALUES (1)";

pub async fn measure(harness: &Harness, results: &mut Measurements) -> Result<()> {
    let round_trip_ms = harness.round_trips(1, CALL_INTERVAL).await?.p50();
    let bare = bare_restart(harness).await?;
    results.row("a bare stop, start as medium, and first row", bare, "ms");
    let limit = || StallLimit { formula: "bare + 7 L", ms: bare + 7.0 * round_trip_ms };

    let node = PostgresHost::new(harness, Options::default()).await?;
    let scale = async |turn| handoff::scale(&node.client, "scaled", turn).await;
    let (stats, rows) = under_writes(harness, &node.client, "scaled", scale).await?;
    stats.report(results, "", round_trip_ms, rows, limit());
    node.host.close().await?;

    // Neither keeps a data directory, so each handoff is to a host that has nothing.
    let s3 = S3Server::open(harness.delayed_store())?;
    let flags = "--pg-listen 127.0.0.1:0";
    let replicas = [Server::serve(&s3, flags).await?, Server::serve(&s3, flags).await?];
    let controls = [replicas[0].client()?, replicas[1].client()?];
    let drain = async |turn: usize| handoff::drain(&controls[turn % 2], "moved").await;
    let (stats, rows) = under_writes(harness, &controls[0], "moved", drain).await?;
    stats.report(results, ", to another host", round_trip_ms, rows, limit());
    for replica in replicas {
        replica.close().await?;
    }
    Ok(())
}

/// The milliseconds from the stop of a bare server to the first row of the next.
async fn bare_restart(harness: &Harness) -> Result<f64> {
    let bare_server = BarePostgres::new().await?;
    let (mut server, mut connection) = bare_server.start("").await?;
    let mut restarts = Vec::new();
    connection.run(TABLE, None).await?;
    for settings in ["shared_buffers=256MB max_connections=200", ""].repeat(harness.scale.rounds) {
        connection.run(INSERT, None).await?;
        let began = Instant::now();
        bare_postgres::end(server).await?;
        (server, connection) = bare_server.start(settings).await?;
        restarts.push(ms(began.elapsed()));
    }
    bare_postgres::end(server).await?;
    // Half of the restarts have the larger buffers, and the longest stall is in one of those.
    Ok(median(restarts.into_iter().step_by(2)))
}

/// Makes `db`, and hands it off under writes. Also gives the rows that those left.
async fn under_writes(
    harness: &Harness,
    control: &Client,
    db: &str,
    hand_off: impl AsyncFn(usize) -> Result<()>,
) -> Result<(WriteStats, u64)> {
    control.create_database(new_postgres(db)).await?;
    let url = control.url(db, "main").await?;
    first_row(&url).await?.run(TABLE, None).await?;
    control.stop(db, "main").await?;
    let mut clients = Vec::new();
    for _ in 0..CLIENTS {
        let mut connection = first_row(&url).await?;
        clients.push(async move || Ok(connection.run(INSERT, None).await.map(drop)?));
    }
    let stats = handoff::under_writes(harness, hand_off, clients).await?;
    let counted = first_row(&url).await?.run(b"SELECT count(*) FROM t", None).await?.rows;
    Ok((stats, counted[0][0].as_deref().unwrap_or_default().parse()?))
}
