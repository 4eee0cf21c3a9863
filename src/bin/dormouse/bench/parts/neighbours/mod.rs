//! A quiet tenant's commits and the server's memory, beside each of the `loads` in turn.

mod loads;

use std::collections::BTreeMap;

use self::loads::Load;
use crate::bench::data::{self, INSERT};
use crate::bench::harness::{CALL_INTERVAL, Harness};
use crate::bench::load::OpenLoop;
use crate::bench::report::Measurements;
use crate::bench::report::Target::{AddsAtMost, AtMost, TimesAtMost};
use crate::bench::s3_server::S3Server;
use crate::bench::server::Server;
use crate::bench::{Result, usage};

const BUDGET_BYTES: u64 = 512 << 20;
/// The server's limit on open files, which is a common default.
const FILES: usize = 1024;
/// How a load's statements may end.
const CLEAR_OUTCOMES: [&str; 5] = ["ok", "too_large", "overloaded", "SQLITE_INTERRUPT", "closed"];

pub async fn measure(harness: &Harness, results: &mut Measurements) -> Result<()> {
    crate::server::process::raise_open_file_limit();
    data::create_cold(harness, "quiet", harness.scale.small).await?;
    let two_round_trips = harness.round_trips(2, CALL_INTERVAL).await?.p50();
    let s3 = S3Server::open(harness.delayed_store())?;
    for (number, load) in Load::ALL.into_iter().enumerate() {
        let flags = format!("--memory-budget {BUDGET_BYTES} {}", load.flags());
        let server = Server::serve_with_files(&s3, &flags, FILES).await?;
        let db = format!("noisy{number}");
        load.prepare(&server, &db, harness.scale).await?;
        server.sql.execute("quiet", INSERT).await?;

        let sql = server.sql.clone();
        let commit = move |_| {
            let sql = sql.clone();
            async move { Ok(sql.execute("quiet", INSERT).await.is_err()) }
        };
        // So slow that a commit seldom finds another in flight.
        let quiet = OpenLoop::start(2 * CALL_INTERVAL, usize::MAX, commit);
        let mut outcomes = BTreeMap::<String, usize>::new();
        let ends = tokio::time::Instant::now() + 2 * harness.scale.period;
        while outcomes.is_empty() || tokio::time::Instant::now() < ends {
            for outcome in load.run(&server, &db, harness.scale).await? {
                *outcomes.entry(outcome).or_default() += 1;
            }
        }
        let (times, failures) = quiet.stop().await?;

        let counts: Vec<_> = outcomes.iter().map(|(outcome, count)| format!("{count} {outcome}")).collect();
        if outcomes.keys().any(|outcome| !CLEAR_OUTCOMES.contains(&outcome.as_str())) {
            return Err(format!("{}: {}", load.name(), counts.join(", ")).into());
        }
        results
            .row(format!("commit p99 beside {}", load.name()), times.p99(), "ms")
            .baseline("2 L", two_round_trips)
            .target(AddsAtMost(50.0))
            .detail(counts.join(", "));
        let errors = failures.into_iter().filter(|failed| *failed).count();
        results.row("  its errors", errors as f64, "").target(AtMost(0.0));
        let processes = usage::children(server.pid)?.into_iter().chain([server.pid]);
        let peak = processes.map(usage::peak_resident_bytes).sum::<Result<f64>>()?;
        results
            .row("  the server's peak memory", peak / 1e6, "MB")
            .baseline("its budget", BUDGET_BYTES as f64 / 1e6)
            .target(TimesAtMost(1.25));
        if load == Load::Rewrites {
            server.client()?.stop(&db, "main").await?;
            tokio::time::sleep(harness.scale.period).await;
            results.row("  its memory once that is Cold", usage::resident_bytes(server.pid)? / 1e6, "MB");
        }
        server.close().await?;
    }
    Ok(())
}
