//! `dormouse bench`: each target beside its baseline, on any store. `docs/performance.md` has the method.
//!
//! Each part runs in a process of its own, so that none finds another's heap, threads or cache. This
//! process only starts them, removes what they stored, and reports.
//!
//! | module | job |
//! |---|---|
//! | `options` | the command line, and the sizes of a full and a quick run |
//! | `place` | the fresh prefix that all is stored under |
//! | `link`, `timer` | the way to the store, which delays and counts requests |
//! | `rig`, `data`, `load`, `usage` | hosts, their databases, open-loop load, and memory and CPU |
//! | `server`, `front` | servers in other processes, and their way to the store |
//! | `stock` | PostgreSQL as it is usually run, for baselines |
//! | `parts` | the measurements |
//! | `report`, `plot` | the table, the JSON and the plots |

mod data;
mod front;
mod link;
mod load;
mod options;
mod parts;
mod place;
mod plot;
mod report;
mod rig;
mod server;
mod stock;
mod timer;
mod usage;

use std::path::Path;
use std::process::Stdio;

use dormouse::{Error, ErrorCode};
pub use options::Options;
use parts::Part;
use place::Place;
use report::{Findings, Report};
use rig::Rig;
use rustix::process::{Pid, Signal, kill_process_group};

use crate::signals::Signals;
use crate::{Failure, output};

/// What stops a measurement is only ever printed.
type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// Set to `PART:RUN` for the process that measures one part.
const PART_VARIABLE: &str = "DORMOUSE_BENCH_PART";

pub async fn run(options: Options, json: bool) -> std::result::Result<(), Failure> {
    let weather = options.weather().map_err(Failure::WrongCall)?;
    if let Ok(job) = std::env::var(PART_VARIABLE) {
        return Ok(output::json(&measure(options, &job).await.map_err(|cause| cause.to_string()))?);
    }
    let place = Place::fresh(&options.store).map_err(Failure::of_store)?;
    if let Some(folder) = &options.out {
        std::fs::create_dir_all(folder).map_err(|cause| {
            let folder = folder.display();
            Failure::WrongCall(Error::invalid(format!("--out: cannot make {folder}: {cause}; name another")))
        })?;
    }
    let mut signals = Signals::new()?;
    place.check().await?;
    if cfg!(debug_assertions) {
        output::note("This build is not optimized. For figures that count, build with --release.");
    }

    let mut report = Report::new(&options, weather);
    for part in options.parts() {
        output::note(format_args!("Measuring {part} in {}", place.url()));
        let found = supervise(part, &place, &mut signals).await;
        place.clear().await?;
        match found {
            Ok(Some(findings)) => report.add(part, findings),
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

/// Runs one part's process to its end, or until a signal, which gives none.
async fn supervise(part: Part, place: &Place, signals: &mut Signals) -> Result<Option<Findings>> {
    let scratch = tempfile::tempdir()?;
    let answer = scratch.path().join("findings");
    let mut child = tokio::process::Command::new(std::env::current_exe()?)
        .args(std::env::args_os().skip(1))
        .env(PART_VARIABLE, format!("{part}:{}", place.run()))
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
            // With the servers that it started. Their workers exit once they cannot renew their leases.
            kill_process_group(group, Signal::KILL)?;
            return Ok(child.wait().await.map(|_| None)?);
        }
        status = child.wait() => status?,
    };
    if !status.success() {
        return Err(format!("its process ended with {status}").into());
    }
    let found: std::result::Result<Findings, String> = serde_json::from_slice(&std::fs::read(answer)?)?;
    Ok(Some(found?))
}

async fn measure(options: Options, job: &str) -> Result<Findings> {
    let (part, run) = job.split_once(':').ok_or(format!("{PART_VARIABLE} is the bench's own; unset it"))?;
    let part: Part = clap::ValueEnum::from_str(part, false)?;
    let rig = Rig::open(&Place::of_run(&options.store, run.parse()?)?, &options)?;
    let mut findings = Findings::default();
    part.measure(&rig, &mut findings).await?;
    Ok(findings)
}

fn save(report: &Report, folder: &Path) -> Result<()> {
    std::fs::write(folder.join("results.json"), serde_json::to_string_pretty(report)? + "\n")?;
    plot::draw_all(&report.curves, folder)
}
