//! What a long-running process sets up for itself.

use std::io::{self, IsTerminal};

use dormouse::{Error, Result};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tracing_subscriber::EnvFilter;

use crate::{Failure, settings};

/// What to ask for where the hard limit is "unlimited", which macOS will not grant.
const OPEN_FILES_IF_UNLIMITED: [u64; 2] = [1 << 20, 10_240];

pub fn prepare() -> Result<(), Failure> {
    start_logging().map_err(Failure::WrongCall)?;
    raise_open_file_limit();
    Ok(())
}

fn start_logging() -> Result<()> {
    // The Kubernetes client logs each failed try, and the launcher says what matters of those.
    let filter = settings::variable("DORMOUSE_LOG")?.unwrap_or("warn,kube=off".to_owned());
    let filter = EnvFilter::try_new(filter).map_err(|cause| {
        Error::invalid(format!(
            "DORMOUSE_LOG: {cause}; write a level, such as \"info\" or \"dormouse=debug\""
        ))
    })?;
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal())
        // It would report a closed stderr to stderr, and panic.
        .log_internal_errors(false)
        .init();
    Ok(())
}

fn raise_open_file_limit() {
    let Rlimit { current: Some(current), maximum } = getrlimit(Resource::Nofile) else { return };
    let mut wanted = maximum.into_iter().chain(OPEN_FILES_IF_UNLIMITED);
    let raise = |files| {
        files <= current || setrlimit(Resource::Nofile, Rlimit { current: Some(files), maximum }).is_ok()
    };
    if !wanted.any(raise) {
        tracing::warn!("only {current} files and connections can be open; raise that with `ulimit -n`");
    }
}
