//! What a long-running process sets up for itself.

use std::fs;
use std::io::{self, IsTerminal};
use std::os::unix::fs::FileExt;

use dormouse::{Error, Result};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tracing_subscriber::EnvFilter;
use tracing_subscriber::fmt::format::FmtSpan;

use crate::Failure;
use crate::settings::{self, LogFormat, Settings};

/// What to ask for where the hard limit is "unlimited", which macOS will not grant.
const OPEN_FILES_IF_UNLIMITED: [u64; 2] = [1 << 20, 10_240];

pub fn prepare(settings: &Settings) -> Result<(), Failure> {
    start_logging(settings.log_format).map_err(Failure::WrongCall)?;
    raise_open_file_limit();
    Ok(())
}

fn start_logging(format: LogFormat) -> Result<()> {
    // The Kubernetes client logs each failed try, and the launcher says what matters of those.
    let filter = settings::variable("DORMOUSE_LOG")?.unwrap_or("warn,kube=off".to_owned());
    let filter = EnvFilter::try_new(filter).map_err(|cause| {
        Error::invalid(format!(
            "DORMOUSE_LOG: {cause}; write a level, such as \"info\" or \"dormouse=debug\""
        ))
    })?;
    let logs = tracing_subscriber::fmt()
        .with_span_events(FmtSpan::CLOSE)
        .with_env_filter(filter)
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal())
        // It would report a closed stderr to stderr, and panic.
        .log_internal_errors(false);
    if format == LogFormat::Json {
        logs.with_ansi(false).json().flatten_event(true).init()
    } else {
        logs.init()
    }
    Ok(())
}

pub fn raise_open_file_limit() {
    let Rlimit { current: Some(current), maximum } = getrlimit(Resource::Nofile) else { return };
    let mut wanted = maximum.into_iter().chain(OPEN_FILES_IF_UNLIMITED);
    let raise = |files| {
        files <= current || setrlimit(Resource::Nofile, Rlimit { current: Some(files), maximum }).is_ok()
    };
    if !wanted.any(raise) {
        tracing::warn!("only {current} files and connections can be open; raise that with `ulimit -n`");
    }
}

/// Blanks `secret` in this process's command line, which every user of the host can read. Only Linux allows that,
/// and it was there to see for the first few milliseconds, so a variable is still the better way to give one.
pub fn hide_argument(secret: &str) -> Option<()> {
    /// The place of `arg_start` among the fields of `stat` that follow the program's name.
    const ARG_START: usize = 45;
    let stat = fs::read_to_string("/proc/self/stat").ok()?;
    let line = fs::read("/proc/self/cmdline").ok()?;
    let (_, fields) = stat.rsplit_once(')')?;
    let mut at: u64 = fields.split_whitespace().nth(ARG_START)?.parse().ok()?;
    let memory = fs::File::options().write(true).open("/proc/self/mem").ok()?;
    for argument in line.split(|byte| *byte == 0) {
        if let Some(before @ (b"" | b"--token=")) = argument.strip_suffix(secret.as_bytes()) {
            memory.write_all_at(&vec![b'x'; secret.len()], at + before.len() as u64).ok()?;
        }
        at += argument.len() as u64 + 1;
    }
    Some(())
}
