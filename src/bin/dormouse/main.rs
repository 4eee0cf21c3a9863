//! The `dormouse` command. `docs/cli.md` describes it.
//!
//! | module | job |
//! |---|---|
//! | `args`, `settings` | the command line, and the table of `serve`'s settings |
//! | `serve`, `gateway`, `worker`, `check`, `bench` | the commands that open a store |
//! | `process`, `ports`, `opening` | what the first three share: logs and limits, listeners, and the store |
//! | `commands`, `scaling`, `tokens`, `watching`, `sql`, `shell`, `transfer` | those that call a server |
//! | `output`, `table` | printing |
//! | `signals` | SIGTERM and Ctrl-C |

mod args;
mod bench;
mod check;
mod commands;
mod export_format;
mod gateway;
mod heap;
mod opening;
mod output;
mod ports;
mod postgres;
mod process;
mod scaling;
mod serve;
mod settings;
mod shell;
mod signals;
mod sql;
#[cfg(test)]
mod surface;
mod table;
mod tokens;
mod transfer;
mod watching;
mod worker;

use std::process::ExitCode;

use args::Command;
use dormouse::{Error, ErrorCode};

/// Why the command did not succeed.
enum Failure {
    /// The command line or the settings are wrong. Nothing was tried.
    WrongCall(Error),
    Failed(Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl Failure {
    /// For opening a store, where a malformed URL is the caller's mistake.
    fn of_store(error: Error) -> Self {
        if error.code() == ErrorCode::InvalidArgument { Self::WrongCall(error) } else { Self::Failed(error) }
    }
}

fn main() -> ExitCode {
    heap::tune_sqlite();
    let (code, error) = match args::parse().and_then(|cli| run(cli.command, &cli.client)) {
        Ok(()) => return ExitCode::SUCCESS,
        Err(Failure::Failed(error)) => (1, error),
        Err(Failure::WrongCall(error)) => (2, error),
    };
    output::note(format_args!("error: {}", output::one_line(error.message())));
    ExitCode::from(code)
}

fn run(command: Command, options: &args::ClientOptions) -> Result<(), Failure> {
    options.token.as_deref().and_then(process::hide_argument);
    let mut runtime = match command {
        Command::Remote(_) => tokio::runtime::Builder::new_current_thread(),
        _ => tokio::runtime::Builder::new_multi_thread(),
    };
    if matches!(command, Command::Worker) {
        runtime.worker_threads(worker::THREADS);
    }
    let runtime = runtime.enable_all().build().map_err(|cause| {
        Error::new(ErrorCode::Unavailable, format!("cannot start: {cause}; check this user's limits"))
    })?;
    let result = runtime.block_on(async {
        match command {
            Command::Serve(flags) => serve::run(flags.resolve(options).map_err(Failure::WrongCall)?).await,
            Command::Gateway(flags) => {
                gateway::run(flags.resolve(options).map_err(Failure::WrongCall)?).await
            }
            Command::Completions { shell } => Ok(output::print(args::completions(shell))?),
            Command::Worker => worker::run().await,
            Command::Check { db, store } => check::run(&db, &store, options.json).await,
            Command::Bench(bench) => bench::run(bench, options.json).await,
            Command::Remote(command) => {
                let client = options.client().map_err(Failure::WrongCall)?;
                commands::run(&client, command, options.json).await
            }
        }
    });
    // Dropping it would wait for blocking work, such as a read of a terminal.
    runtime.shutdown_background();
    result
}
