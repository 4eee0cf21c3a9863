//! Runs a range of seeds, or replays one.

use std::io::Write;
use std::num::NonZeroUsize;
use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use clap::Parser;
use dormouse_simulation::{CI_SEEDS, Coverage, replay, replay_command, run};
use parking_lot::Mutex;

/// How much of its trace a failure shows.
const LAST_LINES: usize = 40;

/// After how many seeds a long campaign says how far it is.
const PROGRESS_EVERY: usize = 10_000;

/// Runs Dormouse under seeded faults, on a virtual clock.
#[derive(Parser)]
struct Arguments {
    /// How many seeds to run. With the default or more, a fault or path that is never hit is a failure.
    #[arg(long, default_value_t = CI_SEEDS)]
    seeds: u64,
    /// The first seed.
    #[arg(long, default_value_t = 0)]
    from: u64,
    /// How many seeds to run at once [default: one for each CPU]
    #[arg(long)]
    threads: Option<NonZeroUsize>,
    /// Go on after a failure.
    #[arg(long)]
    keep_going: bool,
    /// Print each seed's digest in place of the report, to compare two processes.
    #[arg(long)]
    digests: bool,
    /// Run this one seed, and print its trace.
    #[arg(long, value_name = "SEED", exclusive = true)]
    replay: Option<u64>,
}

#[derive(Default)]
struct Campaign {
    coverage: Coverage,
    digests: Vec<(u64, u64)>,
    failures: Vec<(u64, String)>,
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let (report, passed) = match arguments.replay {
        Some(seed) => {
            let outcome = replay(seed);
            let verdict =
                outcome.failure.as_ref().map_or("passed".into(), |failure| format!("FAILED: {failure}"));
            (format!("{}\nseed {seed} {verdict}\n", outcome.trace.trim_start()), outcome.failure.is_none())
        }
        None => report(&arguments),
    };
    // A pager may close the pipe.
    let _ = std::io::stdout().write_all(report.as_bytes());
    if passed { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn campaign(arguments: &Arguments) -> Campaign {
    let taken = AtomicU64::new(0);
    let campaign = Mutex::new(Campaign::default());
    let began = Instant::now();
    let work = || {
        while arguments.keep_going || campaign.lock().failures.is_empty() {
            let number = taken.fetch_add(1, Ordering::Relaxed);
            if number >= arguments.seeds {
                return;
            }
            let seed = arguments.from.wrapping_add(number);
            let outcome = run(seed);
            if let Some(failure) = outcome.failure.as_ref().filter(|_| arguments.keep_going) {
                eprintln!("seed {seed} failed: {failure}");
            }
            let mut campaign = campaign.lock();
            campaign.coverage.add(&outcome.coverage);
            campaign.digests.push((seed, outcome.digest));
            campaign.failures.extend(outcome.failure.map(|failure| (seed, failure)));
            let done = campaign.digests.len();
            let failed = campaign.failures.len();
            if done % PROGRESS_EVERY == 0 {
                eprintln!(
                    "{done} of {} seeds in {} s, {failed} failed",
                    arguments.seeds,
                    began.elapsed().as_secs()
                );
            }
        }
    };
    let threads = arguments.threads.or(std::thread::available_parallelism().ok()).map_or(1, usize::from);
    std::thread::scope(|scope| {
        for _ in 0..threads {
            scope.spawn(work);
        }
    });
    let mut campaign = campaign.into_inner();
    campaign.digests.sort();
    campaign.failures.sort();
    campaign
}

fn report(arguments: &Arguments) -> (String, bool) {
    let began = Instant::now();
    let Campaign { coverage, digests, failures } = campaign(arguments);
    let summary = format!(
        "{} seeds in {:.1} s, {} failed\n",
        digests.len(),
        began.elapsed().as_secs_f64(),
        failures.len()
    );
    if let Some((first, _)) = failures.first() {
        let trace = replay(*first).trace;
        let lines: Vec<&str> = trace.lines().collect();
        let end = lines[lines.len().saturating_sub(LAST_LINES)..].join("\n");
        let list: String =
            failures.iter().map(|(seed, failure)| format!("seed {seed} FAILED: {failure}\n")).collect();
        let command = replay_command(*first);
        let hits = if arguments.keep_going { format!("{coverage}\n") } else { String::new() };
        return (
            format!("seed {first} ends:\n{end}\n\n{hits}{list}{summary}to replay it: {command}\n"),
            false,
        );
    }
    if arguments.digests {
        return (digests.iter().map(|(seed, digest)| format!("{seed} {digest:016x}\n")).collect(), true);
    }
    let holes = if arguments.seeds >= CI_SEEDS { coverage.holes() } else { Vec::new() };
    let never: String = holes.iter().map(|hole| format!("NEVER HIT: {hole}\n")).collect();
    (format!("{coverage}\n{never}{summary}"), holes.is_empty())
}
