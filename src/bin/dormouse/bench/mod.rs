//! `dormouse bench`: each target beside its baseline, on any store. `docs/reference/performance.md` has the method.
//!
//! Each part runs in a process of its own, so that none finds another's heap, threads or cache. This
//! process only starts them, removes what they stored, and reports.
//!
//! | module | job |
//! |---|---|
//! | `options` | the command line, and the sizes of a full and a quick run |
//! | `prefix` | the fresh prefix that a run stores everything under |
//! | `store`, `timer` | the wrapper that delays and records store requests, and its precise timer |
//! | `harness` | the hosts of one part, and the bare requests that are their baselines |
//! | `data`, `load`, `usage` | the databases, the load on them, and the memory and CPU that it takes |
//! | `server`, `s3_server` | Dormouse servers in other processes, and the S3 API that they reach the store by |
//! | `bare_postgres` | PostgreSQL with no Dormouse, for baselines |
//! | `postgres_host` | a host that serves PostgreSQL |
//! | `parts` | the measurements |
//! | `report`, `plot` | the table, the JSON and the plots |

mod bare_postgres;
mod data;
mod harness;
mod load;
mod options;
mod parts;
mod plot;
mod postgres_host;
mod prefix;
mod report;
mod s3_server;
mod server;
mod store;
mod timer;
mod usage;

use std::path::Path;
use std::process::Stdio;

use dormouse::{Error, ErrorCode};
use harness::Harness;
pub use options::Options;
use parts::Part;
use prefix::RunPrefix;
use report::{Measurements, Report};
use rustix::process::{Pid, Signal, kill_process_group};

use crate::signals::Signals;
use crate::{Failure, output};

/// What stops a measurement is only ever printed.
type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// Set to `PART:RUN` for the process that measures one part.
const PART_VARIABLE: &str = "DORMOUSE_BENCH_PART";

pub async fn run(options: Options, json: bool) -> std::result::Result<(), Failure> {
    let latency = options.latency().map_err(Failure::WrongCall)?;
    if let Ok(job) = std::env::var(PART_VARIABLE) {
        let measured = measure(options, &job).await.map_err(|cause| cause.to_string());
        return Ok(output::json(&measured)?);
    }
    let prefix = RunPrefix::fresh(&options.store).map_err(Failure::of_store)?;
    if let Some(folder) = &options.out {
        std::fs::create_dir_all(folder).map_err(|cause| {
            let folder = folder.display();
            Failure::WrongCall(Error::invalid(format!("--out: cannot make {folder}: {cause}; name another")))
        })?;
    }
    let mut signals = Signals::new()?;
    prefix.check().await?;
    if cfg!(debug_assertions) {
        output::note("This build is not optimized. For figures that count, build with --release.");
    }

    let mut report = Report::new(&options, latency);
    for part in options.parts() {
        output::note(format_args!("Measuring {part} in {}", prefix.url()));
        let measured = run_in_child(part, &prefix, &mut signals).await;
        prefix.clear().await?;
        match measured {
            Ok(Some(measurements)) => report.add(part, measurements),
            Ok(None) => return Err(failed("stopped by a signal; all that it stored is removed")),
            Err(cause) => report.failures.push(format!("{part}: {cause}")),
        }
    }

    if json { output::json(&report) } else { output::print(report.table()) }?;
    if let Some(folder) = &options.out {
        save(&report, folder)
            .map_err(|cause| failed(format!("cannot write {}: {cause}", folder.display())))?;
    }
    match report.missed() {
        _ if !report.failures.is_empty() => Err(failed(report.failures.join("; "))),
        missed @ 1.. if options.strict => {
            Err(failed(format!("missed {}", output::count(missed, "target", "targets"))))
        }
        _ => Ok(()),
    }
}

fn failed(message: impl Into<String>) -> Failure {
    Error::new(ErrorCode::Unavailable, message).into()
}

/// Runs one part's process to its end, or until a signal comes, in which case it gives `None`.
async fn run_in_child(part: Part, prefix: &RunPrefix, signals: &mut Signals) -> Result<Option<Measurements>> {
    let scratch = tempfile::tempdir()?;
    let answer = scratch.path().join("findings");
    let mut child = tokio::process::Command::new(std::env::current_exe()?)
        .args(std::env::args_os().skip(1))
        .env(PART_VARIABLE, format!("{part}:{}", prefix.run()))
        .env("TMPDIR", scratch.path())
        .stdin(Stdio::null())
        .stdout(std::fs::File::create(&answer)?)
        .process_group(0)
        .kill_on_drop(true)
        .spawn()?;
    let group = child.id().and_then(|id| Pid::from_raw(id.cast_signed())).ok_or("its process has no id")?;
    let status = tokio::select! {
        biased;
        () = signals.next() => {
            // The group includes the servers that the part started. Their workers exit once they cannot renew their leases.
            kill_process_group(group, Signal::KILL)?;
            child.wait().await?;
            return Ok(None);
        }
        status = child.wait() => status?,
    };
    if !status.success() {
        return Err(format!("its process ended with {status}").into());
    }
    let measured: std::result::Result<Measurements, String> =
        serde_json::from_slice(&std::fs::read(answer)?)?;
    Ok(Some(measured?))
}

async fn measure(options: Options, job: &str) -> Result<Measurements> {
    let (part, run) = job.split_once(':').ok_or(format!("{PART_VARIABLE} is the bench's own; unset it"))?;
    let part: Part = clap::ValueEnum::from_str(part, false)?;
    let prefix = RunPrefix::of_run(&options.store, run.parse()?)?;
    let harness = Harness::open(&prefix, &options)?;
    let mut measurements = Measurements::default();
    part.measure(&harness, &mut measurements).await?;
    Ok(measurements)
}

fn save(report: &Report, folder: &Path) -> Result<()> {
    std::fs::write(folder.join("results.json"), serde_json::to_string_pretty(report)? + "\n")?;
    plot::draw_all(&report.curves, folder)
}
