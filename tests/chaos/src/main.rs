//! The chaos test: two real `dormouse serve` processes on one bucket, clients that move money, and
//! every fault that we can do to them. `docs/internals/chaos-tests.md` has the method; `.ci/suites/chaos.sh` runs it.
//!
//! The seed fixes the choices, but not how real processes interleave, so a failure is read from its logs.
//!
//! | module | job |
//! |---|---|
//! | `rounds` | the schedule of faults; start here |
//! | `server`, `cache`, `proxy` | a process, its disk, and the faulty proxy between it and the store |
//! | `client`, `http`, `postgres` | the clients, and their requests |
//! | `ledger`, `audit` | what clients were told, and comparing the databases with it |
//! | `world`, `coverage` | what all of these share, and the counts of what happened |

mod audit;
mod cache;
mod client;
mod coverage;
mod http;
mod ledger;
mod postgres;
mod proxy;
mod rounds;
mod server;
mod world;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::Instant;

use crate::world::World;

/// An error is the line that says why the run failed.
type Result<T = (), E = String> = std::result::Result<T, E>;

/// Runs the chaos test. The S3 server's key comes from AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.
#[derive(Parser)]
struct Options {
    /// The `dormouse` binary
    #[arg(long)]
    binary: PathBuf,
    /// An S3 server on loopback
    #[arg(long, value_parser = loopback)]
    s3: SocketAddr,
    /// An empty store on that server, as s3://BUCKET/PREFIX
    #[arg(long)]
    store: String,
    /// A folder for the servers' caches and logs
    #[arg(long)]
    folder: PathBuf,
    /// A file system of under 1 MiB to fill. Without one, a limit on file size stands in for a full disk
    #[arg(long)]
    small_disk: Option<PathBuf>,
    /// How many times to kill a server, at least
    #[arg(long, default_value_t = 20)]
    kills: u64,
    /// Fixes the order of faults and the clients' choices
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Run PostgreSQL from this bin folder, in place of SQLite
    #[arg(long)]
    postgres: Option<PathBuf>,
    /// Have the store confirm writes and drop them, which must make the run fail
    #[arg(long)]
    sabotage: bool,
}

fn loopback(text: &str) -> Result<SocketAddr> {
    let address = text.parse().ok().filter(|address: &SocketAddr| address.ip().is_loopback());
    address.ok_or_else(|| "give a loopback address, such as 127.0.0.1:9000".to_owned())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let (world, mut failures) = match World::new(Options::parse()) {
        Ok(made) => made,
        Err(why) => {
            eprintln!("error: {why}");
            return ExitCode::from(2);
        }
    };
    let [mut interrupt, mut terminate] = [SignalKind::interrupt(), SignalKind::terminate()]
        .map(|kind| signal(kind).expect("these signals can be handled"));
    let began = Instant::now();
    // However this ends, dropping the rounds kills the servers.
    let result = tokio::select! {
        biased;
        Some(failure) = failures.recv() => Err(failure),
        _ = interrupt.recv() => Err("interrupted".to_owned()),
        _ = terminate.recv() => Err("terminated".to_owned()),
        result = rounds::run(&world) => result,
    };
    print!("{}", world.coverage);
    let seed = world.options.seed;
    let seconds = began.elapsed().as_secs();
    match result.and_then(|()| world.coverage.require_complete(world.options.kills)) {
        Ok(()) => {
            println!("seed {seed} passed in {seconds}s: nothing was lost");
            ExitCode::SUCCESS
        }
        Err(why) => {
            eprintln!("seed {seed} FAILED after {seconds}s: {why}");
            eprintln!("the servers' logs are in {}", world.options.folder.display());
            ExitCode::FAILURE
        }
    }
}
