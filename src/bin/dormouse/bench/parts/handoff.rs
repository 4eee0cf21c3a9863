//! How long a change of profile holds up clients that never stop writing.

use std::cell::Cell;
use std::time::{Duration, Instant};

use dormouse::{Client, ScaleState};

use crate::bench::Result;
use crate::bench::data::{self, INSERT};
use crate::bench::front::Front;
use crate::bench::load::{median, ms};
use crate::bench::report::Findings;
use crate::bench::report::Target::{AtMost, TimesAtMost};
use crate::bench::rig::{PACE, Rig};
use crate::bench::server::Server;

pub const CLIENTS: usize = 4;
const LOOK_EVERY: Duration = Duration::from_millis(50);

/// What the clients saw.
pub struct Seen {
    /// The slowest write of each handoff.
    slowest_ms: Vec<f64>,
    acknowledged: u64,
}

/// Hands `db` over between `small` and `medium`, while each client makes one write after another.
pub async fn under_writes(
    rig: &Rig,
    (control, db): (&Client, &str),
    clients: impl IntoIterator<Item = impl AsyncFnMut() -> Result<()>>,
) -> Result<Seen> {
    let (is_over, slowest, acknowledged) = (Cell::new(false), Cell::new(Duration::ZERO), Cell::new(0));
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
        tokio::time::sleep(rig.scale.period / 3).await;
        for profile in ["medium", "small"].repeat(rig.scale.rounds) {
            slowest.take();
            let mut status = control.scale(db, "main", profile).await?;
            while (status.current_profile.as_deref(), status.scale_state)
                != (Some(profile), ScaleState::Cooldown)
            {
                if let Some(error) = status.last_error {
                    return Err(error.into());
                }
                tokio::time::sleep(LOOK_EVERY).await;
                status = control.status(db, "main").await?;
            }
            // Until the writes that it held up have been answered.
            let (before, least) = (acknowledged.get(), Instant::now() + rig.scale.period / 6);
            while acknowledged.get() < before + 4 * CLIENTS as u64 || Instant::now() < least {
                tokio::time::sleep(LOOK_EVERY).await;
            }
            slowest_ms.push(ms(slowest.get()));
        }
        is_over.set(true);
        Result::Ok(slowest_ms)
    };
    let (_, slowest_ms) = tokio::try_join!(futures::future::try_join_all(writes), handoffs)?;
    Ok(Seen { slowest_ms, acknowledged: acknowledged.get() })
}

impl Seen {
    /// A stall is a write's time, less the one round trip of its own commit. `rows` is how many the writes left.
    pub fn report(&self, found: &mut Findings, place: &str, (trip, rows): (f64, u64), limit: (&str, f64)) {
        let stalls = || self.slowest_ms.iter().map(|slowest| slowest - trip);
        let work = format!("longest stall in {} handoffs{place}", self.slowest_ms.len());
        (found.row(work, stalls().fold(0.0, f64::max), "ms").beside(limit.0, limit.1))
            .target(TimesAtMost(1.0))
            .detail(format!("{:.1} ms in the median handoff", median(stalls())));
        (found
            .row("  writes lost or doubled", rows.abs_diff(self.acknowledged) as f64, "")
            .target(AtMost(0.0)))
        .detail(format!("of {}", self.acknowledged));
    }
}

pub async fn measure(rig: &Rig, found: &mut Findings) -> Result<()> {
    let (front, trip) = (Front::open(rig.link())?, rig.round_trips(1, PACE).await?.p50());
    for (db, launcher, place) in
        [("inside", "in-process", ", in process"), ("apart", "process", ", in workers")]
    {
        data::imported(rig, db, rig.scale.medium).await?;
        let server = Server::serve(&front, &format!("--launcher {launcher}")).await?;
        let write = async || server.port.execute(db, INSERT).await.map(drop);
        let seen = under_writes(rig, (&server.client()?, db), [write; CLIENTS]).await?;
        let counted = server.port.execute(db, "SELECT count(*) FROM t").await?;
        let rows: u64 = counted["rows"][0][0]["value"].as_str().ok_or("it gave no count")?.parse()?;
        seen.report(found, place, (trip, rows - rig.scale.medium), ("5 L", 5.0 * trip));
        server.close().await?;
    }
    Ok(())
}
