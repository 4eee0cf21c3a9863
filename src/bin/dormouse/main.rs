//! The `dormouse` command. `docs/reference/cli.md` describes it.
//!
//! | module | job |
//! |---|---|
//! | `args` | the command line |
//! | `server` | the long-running processes: `serve`, `gateway` and `worker` |
//! | `settings` | their settings, from a file, variables and flags |
//! | `commands` | the commands that do one thing and exit |
//! | `bench` | `dormouse bench` |
//! | `cures` | the commands and flags that an error calls for |
//! | `output` | printing |
//! | `signals` | SIGTERM and Ctrl-C |

mod args;
#[cfg(feature = "bench")]
mod bench;
mod commands;
mod cures;
mod output;
mod server;
mod settings;
mod signals;

use std::process::ExitCode;

use args::Command;
use dormouse::{Error, ErrorCode};

/// Why the command did not succeed.
enum Failure {
    /// The command line or the settings are wrong. Nothing was tried.
    WrongCall(Error),
    Failed(Error),
    /// Nothing went wrong, and the answer is no. The output says so.
    Negative,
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
    server::memory::tune_allocator();
    server::memory::tune_sqlite();
    let mut target = None;
    let mut is_import = false;
    let result = args::parse().and_then(|cli| {
        target = cli.command.target();
        is_import = matches!(cli.command, Command::Remote(args::Remote::Create { .. }));
        run(cli.command, &cli.client)
    });
    let (code, error) = match result {
        Ok(()) => return ExitCode::SUCCESS,
        Err(Failure::Negative) => return ExitCode::FAILURE,
        Err(Failure::Failed(error)) => (1, error),
        Err(Failure::WrongCall(error)) => (2, error),
    };
    // What an engine says of a statement may quote the user's own text.
    let message = match error.code() {
        ErrorCode::Sql if !is_import => error.message().to_owned(),
        _ => cures::explain(error.message(), target.as_ref()),
    };
    output::note(format_args!("error: {}", output::one_line(&message)));
    ExitCode::from(code)
}

fn run(command: Command, options: &args::ClientOptions) -> Result<(), Failure> {
    if let Some(token) = &options.token {
        server::process::hide_argument(token);
    }
    let mut runtime = match command {
        Command::Remote(_) => tokio::runtime::Builder::new_current_thread(),
        _ => tokio::runtime::Builder::new_multi_thread(),
    };
    if matches!(command, Command::Worker) {
        runtime.worker_threads(server::worker::THREADS);
    }
    let runtime = runtime.enable_all().build().map_err(|cause| {
        Error::new(ErrorCode::Unavailable, format!("cannot start: {cause}; check this user's limits"))
    })?;
    let result = runtime.block_on(async {
        match command {
            Command::Serve(flags) => {
                server::serve::run(flags.resolve(options).map_err(Failure::WrongCall)?).await
            }
            Command::Gateway(flags) => {
                server::gateway::run(flags.resolve(options).map_err(Failure::WrongCall)?).await
            }
            Command::Completions { shell } => Ok(output::print(args::completions(shell))?),
            Command::Worker => server::worker::run().await,
            Command::Check { db, store } => commands::stores::check(db, &store.store, options.json).await,
            Command::Backup(backup) => commands::stores::back_up(backup, options.json).await,
            Command::Restore(restore) => commands::stores::restore(restore, options.json).await,
            #[cfg(feature = "bench")]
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
