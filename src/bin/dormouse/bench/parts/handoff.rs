//! How long a handoff holds up clients that never stop writing.

use std::cell::Cell;
use std::time::{Duration, Instant};

use dormouse::{Client, ScaleState};

use crate::bench::Result;
use crate::bench::data::{self, INSERT};
use crate::bench::harness::{CALL_INTERVAL, Harness};
use crate::bench::load::{median, ms};
use crate::bench::report::Measurements;
use crate::bench::report::Target::{AtMost, TimesAtMost};
use crate::bench::s3_server::S3Server;
use crate::bench::server::Server;

pub const CLIENTS: usize = 4;
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// What the clients saw.
pub struct WriteStats {
    /// The slowest write of each handoff.
    slowest_ms: Vec<f64>,
    acknowledged: u64,
}

/// Hands `db` over to `medium` in an even turn, and to `small` in an odd one.
pub async fn scale(control: &Client, db: &str, turn: usize) -> Result<()> {
    let profile = ["medium", "small"][turn % 2];
    let mut status = control.scale(db, "main", profile).await?;
    while status.current_profile.as_deref() != Some(profile) || status.scale_state != ScaleState::Cooldown {
        if let Some(error) = status.last_error {
            return Err(error.into());
        }
        tokio::time::sleep(POLL_INTERVAL).await;
        status = control.status(db, "main").await?;
    }
    Ok(())
}

/// Moves `db` from this replica to another.
pub async fn drain(control: &Client, db: &str) -> Result<()> {
    let epoch = async || Result::Ok(control.status(db, "main").await?.lease.map(|lease| lease.epoch));
    let before = epoch().await?;
    if control.drain().await?.other_replicas == 0 {
        return Err("the replicas did not find each other".into());
    }
    while !control.drain_status().await?.remaining.is_empty() || epoch().await? <= before {
        tokio::time::sleep(POLL_INTERVAL).await;
    }
    Ok(control.cancel_drain().await?)
}

/// Calls `hand_off` with the number of each turn, while each client makes one write after another.
pub async fn under_writes(
    harness: &Harness,
    hand_off: impl AsyncFn(usize) -> Result<()>,
    clients: impl IntoIterator<Item = impl AsyncFnMut() -> Result<()>>,
) -> Result<WriteStats> {
    let is_over = Cell::new(false);
    let slowest = Cell::new(Duration::ZERO);
    let acknowledged = Cell::new(0);
    let writes = clients.into_iter().map(async |mut write| {
        while !is_over.get() {
            let began = Instant::now();
            write().await?;
            slowest.update(|slowest| slowest.max(began.elapsed()));
            acknowledged.update(|count| count + 1);
        }
        Result::Ok(())
    });
    let handoffs = async {
        let mut slowest_ms = Vec::new();
        tokio::time::sleep(harness.scale.period / 3).await;
        for turn in 0..2 * harness.scale.rounds {
            slowest.set(Duration::ZERO);
            hand_off(turn).await?;
            // Until the writes that the handoff held up have been answered.
            let before = acknowledged.get();
            let earliest_end = Instant::now() + harness.scale.period / 6;
            while acknowledged.get() < before + 4 * CLIENTS as u64 || Instant::now() < earliest_end {
                tokio::time::sleep(POLL_INTERVAL).await;
            }
            slowest_ms.push(ms(slowest.get()));
        }
        is_over.set(true);
        Result::Ok(slowest_ms)
    };
    let (_, slowest_ms) = tokio::try_join!(futures::future::try_join_all(writes), handoffs)?;
    Ok(WriteStats { slowest_ms, acknowledged: acknowledged.get() })
}

/// The longest stall that meets the target.
pub struct StallLimit {
    /// How it is worked out, such as "5 L".
    pub formula: &'static str,
    pub ms: f64,
}

impl WriteStats {
    /// A stall is a write's time, less the one round trip of its own commit. `rows` is how many the writes left.
    pub fn report(
        &self,
        results: &mut Measurements,
        suffix: &str,
        round_trip_ms: f64,
        rows: u64,
        limit: StallLimit,
    ) {
        let stalls = || self.slowest_ms.iter().map(|slowest| slowest - round_trip_ms);
        let work = format!("longest stall in {} handoffs{suffix}", self.slowest_ms.len());
        results
            .row(work, stalls().fold(0.0, f64::max), "ms")
            .baseline(limit.formula, limit.ms)
            .target(TimesAtMost(1.0))
            .detail(format!("{:.1} ms in the median handoff", median(stalls())));
        results
            .row("  writes lost or doubled", rows.abs_diff(self.acknowledged) as f64, "")
            .target(AtMost(0.0))
            .detail(format!("of {}", self.acknowledged));
    }
}

pub async fn measure(harness: &Harness, results: &mut Measurements) -> Result<()> {
    let s3 = S3Server::open(harness.delayed_store())?;
    let round_trip_ms = harness.round_trips(1, CALL_INTERVAL).await?.p50();
    for (db, launcher, suffix) in
        [("inside", "in-process", ", in process"), ("apart", "process", ", in workers")]
    {
        data::create_cold(harness, db, harness.scale.medium).await?;
        let server = Server::serve(&s3, &format!("--launcher {launcher}")).await?;
        let write = async || server.sql.execute(db, INSERT).await.map(drop);
        let control = server.client()?;
        let stats =
            under_writes(harness, async |turn| scale(&control, db, turn).await, [write; CLIENTS]).await?;
        let counted = server.sql.execute(db, "SELECT count(*) FROM t").await?;
        let rows: u64 = counted["rows"][0][0]["value"].as_str().ok_or("it gave no count")?.parse()?;
        let limit = StallLimit { formula: "5 L", ms: 5.0 * round_trip_ms };
        stats.report(results, suffix, round_trip_ms, rows - harness.scale.medium, limit);
        server.close().await?;
    }
    Ok(())
}
