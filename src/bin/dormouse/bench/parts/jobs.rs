//! Jobs over many Cold databases: a migration, a list and a backup.

use std::cmp::Reverse;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Instant;

use dormouse::fleet::{MigrateOptions, Migrations};
use dormouse::{Api, Backup, Client, Controller, Selection};
use object_store::memory::InMemory;
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

use super::herd::BackgroundLoad;
use crate::bench::data::{self, INSERT, fleet_db};
use crate::bench::harness::Harness;
use crate::bench::load::{burst, ms, on_own_thread};
use crate::bench::report::Target::{AddsAtMost, AtMost, TimesAtMost};
use crate::bench::report::{Measurements, count};
use crate::bench::usage::CpuMeter;
use crate::bench::{Result, store};

/// A ninth of the fleet's names start with this.
const BACKED_UP: &str = "db1";

pub async fn measure(harness: &Harness, results: &mut Measurements) -> Result<()> {
    data::create_fleet(harness, 0..harness.scale.large_herd + 2).await?;
    migration(harness, results).await?;
    list(harness, results).await?;
    backup(harness, results).await
}

/// Serves a controller's two HTTP ports for as long as the handle is kept, and gives the control API's URL.
async fn serve(controller: &Controller) -> Result<(String, AbortOnDropHandle<()>)> {
    let bind = || TcpListener::bind((Ipv4Addr::LOCALHOST, 0));
    let (control, data) = (bind().await?, bind().await?);
    let url = format!("http://{}", control.local_addr()?);
    let api = Api::builder(controller).sql_address(data.local_addr()?).build()?;
    let serving = tokio::spawn(async move {
        let _ =
            tokio::join!(axum::serve(control, api.control_router()), axum::serve(data, api.data_router()));
    });
    Ok((url, AbortOnDropHandle::new(serving)))
}

/// The milliseconds to wake every database at once and commit to each, and with `sleeps` to stop each again.
async fn herd_of_commits(harness: &Harness, sleeps: bool) -> Result<f64> {
    let host = harness.host().await?;
    let (controller, size) = (host.controller.clone(), harness.scale.large_herd);
    let background = BackgroundLoad::wake(&controller, size).await?;
    let commit = move |number| {
        let (controller, db) = (controller.clone(), fleet_db(number));
        async move {
            controller.start(&db, "main").await?.sqlite().execute(INSERT, ()).await?;
            if sleeps {
                controller.stop(&db, "main").await?;
            }
            Result::Ok(())
        }
    };
    let (time, answers) = background.during(on_own_thread(move || burst((0..size).map(commit)))).await?.0?;
    answers.into_iter().collect::<Result<Vec<_>>>()?;
    drop(background);
    host.close().await?;
    Ok(time)
}

async fn migration(harness: &Harness, results: &mut Measurements) -> Result<()> {
    let size = harness.scale.large_herd;
    let (herd, with_sleeps) = (herd_of_commits(harness, false).await?, herd_of_commits(harness, true).await?);
    let folder = tempfile::tempdir()?;
    std::fs::write(folder.path().join("1_note.sql"), "ALTER TABLE t ADD COLUMN note TEXT")?;
    let migrations = Migrations::read(folder.path())?;

    let host = harness.host().await?;
    let (url, _serving) = serve(&host.controller).await?;
    let background = BackgroundLoad::wake(&host.controller, size).await?;
    let ((), at_rest) = background.during(tokio::time::sleep(harness.scale.period)).await?;
    let migrate = async move || {
        let client = Client::new(&url)?;
        let began = Instant::now();
        let mut tenants = client.tenants(&Selection::default()).await?;
        let warm = [fleet_db(size), fleet_db(size + 1)];
        tenants.retain(|tenant| !warm.iter().any(|db| db == tenant.target().db.as_str()));
        let report = client.migrate(&migrations, tenants, &MigrateOptions::default(), |_| {}).await?;
        Result::Ok((ms(began.elapsed()), report))
    };
    let cpu = CpuMeter::start()?;
    let (migrated, meanwhile) = background.during(on_own_thread(migrate)).await?;
    let (time, report) = migrated??;
    results
        .row(format!("migrate {} Cold databases", count(size)), time, "ms")
        .baseline("a herd that commits", herd)
        .target(TimesAtMost(2.0))
        .detail(format!("CPUs {:.0}% busy", cpu.percent()?));
    results.row("  beside a herd that also sleeps again", time, "ms").baseline("that herd", with_sleeps);
    results.row("  not migrated", (size - report.migrated) as f64, "").target(AtMost(0.0));
    results
        .row("  p99 of a warm read meanwhile", meanwhile.reads.p99(), "ms")
        .baseline("at rest", at_rest.reads.p99())
        .target(AddsAtMost(10.0));
    results
        .row("  p99 of a commit meanwhile", meanwhile.commits.p99(), "ms")
        .baseline("at rest", at_rest.commits.p99());
    drop(background);
    host.close().await
}

async fn list(harness: &Harness, results: &mut Measurements) -> Result<()> {
    let host = harness.host().await?;
    let (url, _serving) = serve(&host.controller).await?;
    let began = Instant::now();
    let mut databases = Client::new(&url)?.select(&Selection::default()).await?;
    databases.sort_by_key(|database| Reverse(database.size_bytes));
    let work = format!("list {} databases by size", count(databases.len()));
    results.row(work, ms(began.elapsed()), "ms").target(AtMost(3000.0));
    let unknown = databases.iter().filter(|database| database.size_bytes.is_none()).count();
    results.row("  with no size", unknown as f64, "").target(AtMost(0.0));
    host.close().await
}

async fn backup(harness: &Harness, results: &mut Measurements) -> Result<()> {
    let source = harness.backend.clone().wrapped(|_| Arc::new(harness.delayed_store()));
    let copy = store::wrap(Arc::new(InMemory::new()));
    copy.set_latency(harness.latency);
    let backup = Backup::between(source, Arc::new(copy)).prefix(BACKED_UP);
    for is_repeat in [false, true] {
        let began = Instant::now();
        let report = backup.run(|_| {}).await?;
        if let Some(problem) = report.problems.first() {
            return Err(problem.clone().into());
        }
        let work =
            format!("back up {} databases{}", count(report.databases), if is_repeat { " again" } else { "" });
        results.row(work, ms(began.elapsed()), "ms");
        let copied = results.row("  data copied", report.copied_bytes as f64, "B");
        if is_repeat {
            copied.target(AtMost(0.0));
        }
    }
    Ok(())
}
