//! Statements that rewrite a whole database in one transaction, on a server with the default settings.

use std::time::Instant;

use dormouse_store::Backend;

use crate::bench::data::{self, ROW_BYTES};
use crate::bench::harness::Harness;
use crate::bench::report::Measurements;
use crate::bench::report::Target::{AtMost, TimesAtMost};
use crate::bench::s3_server::S3Server;
use crate::bench::server::Server;
use crate::bench::{Result, usage};

const STATEMENTS: [(&str, &str); 2] =
    [("VACUUM", "VACUUM"), ("full rewrite", "UPDATE t SET v = randomblob(length(v))")];
/// How many times larger the measured database is than its baseline.
const GROWTH: u64 = 4;

struct Cost {
    seconds: f64,
    peak_bytes: f64,
}

pub async fn measure(harness: &Harness, results: &mut Measurements) -> Result<()> {
    let folder = tempfile::tempdir()?;
    let mut harness = harness.clone();
    // Several copies of the database would not fit in memory.
    if harness.in_memory {
        harness.backend =
            Backend::from_url(folder.path().to_str().ok_or("the temporary folder is not UTF-8")?)?;
    }
    let rows = 2 * harness.scale.large;
    let baselines = costs(&harness, "smaller", rows / GROWTH).await?;
    let measured = costs(&harness, "larger", rows).await?;
    for (((name, _), cost), baseline) in STATEMENTS.iter().zip(measured).zip(baselines) {
        results
            .row(format!("{name} of {}", data::size(rows)), cost.seconds, "s")
            .baseline(
                format!("{GROWTH} times that of {}", data::size(rows / GROWTH)),
                GROWTH as f64 * baseline.seconds,
            )
            .target(TimesAtMost(1.25));
        results.row("  peak memory", cost.peak_bytes / 1e6, "MB").target(AtMost(512.0));
    }
    Ok(())
}

/// Of each statement, on a new server.
async fn costs(harness: &Harness, db: &str, rows: u64) -> Result<Vec<Cost>> {
    drop(data::create_cold(harness, db, rows).await?);
    let s3 = S3Server::open(harness.delayed_store())?;
    let mut costs = Vec::new();
    for (_, sql) in STATEMENTS {
        let server = Server::serve(&s3, "").await?;
        let began = Instant::now();
        server.sql.execute(db, sql).await?;
        costs.push(Cost {
            seconds: began.elapsed().as_secs_f64(),
            peak_bytes: usage::peak_resident_bytes(server.pid)?,
        });
        let total = server.sql.execute(db, data::SCAN).await?;
        data::check_size(
            total["rows"][0][0]["value"].as_str().unwrap_or_default().parse()?,
            rows * ROW_BYTES,
        )?;
        server.close().await?;
    }
    Ok(costs)
}
