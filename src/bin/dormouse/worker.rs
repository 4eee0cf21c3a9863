//! `dormouse worker`: one branch's writer, started by `serve --launcher process`.

use dormouse::{Error, ErrorCode, Result, WorkerCommand};

use crate::settings::Settings;
use crate::signals::Signals;
use crate::{Failure, opening, process};

/// A host runs many workers, so each has few threads. SQL runs on others.
pub const THREADS: usize = 1;

/// This program, with `settings` in its environment, where other users cannot read them.
pub fn command(settings: &Settings) -> Result<WorkerCommand> {
    let program = std::env::current_exe().map_err(|cause| {
        let message =
            format!("cannot find this program, to start it as a worker: {cause}; use --launcher in-process");
        Error::new(ErrorCode::Unavailable, message)
    })?;
    Ok(settings.for_worker().fold(WorkerCommand::new(program).arg("worker"), |command, (name, value)| {
        match value {
            Some(value) => command.env(name, value),
            None => command.env_remove(name),
        }
    }))
}

pub async fn run() -> Result<(), Failure> {
    process::prepare()?;
    let mut signals = Signals::new()?;
    let settings = Settings::of_worker().map_err(Failure::WrongCall)?;
    opening::builder(&settings).run_worker(signals.next()).await.map_err(Failure::of_store)
}
