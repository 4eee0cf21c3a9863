//! A worker process that this controller started.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::time::Duration;

use dormouse_link::channel::Channel;
use parking_lot::Mutex;

use super::WorkerCommand;
use crate::{Error, ErrorCode, Result};

/// The channel over one of a pair of sockets, of which the other is a worker's stdin.
pub(super) fn channel_over(socket: UnixStream) -> io::Result<Channel> {
    socket.set_nonblocking(true)?;
    Ok(Channel::new(Box::new(tokio::net::UnixStream::from_std(socket)?)))
}

/// Clones share the process. It is not tokio's, whose wait may install a signal handler.
#[derive(Clone)]
pub(super) struct Child(Arc<Mutex<std::process::Child>>);

impl Child {
    /// Starts a worker, and waits until it can take an assignment. If the future is dropped, the worker is killed.
    pub async fn spawn(command: &WorkerCommand) -> Result<(Self, Channel)> {
        let program = command.program.to_string_lossy().into_owned();
        let cannot = |cause: io::Error| {
            let message = format!(
                "cannot start the worker {program}: {cause}; check the program and this user's limits"
            );
            Error::new(ErrorCode::Unavailable, message)
        };
        let (ours, theirs) = UnixStream::pair().map_err(cannot)?;
        let mut process = Command::new(&command.program);
        // A group of its own keeps the terminal's Ctrl-C from it.
        process.args(&command.args).stdin(OwnedFd::from(theirs)).stdout(Stdio::null()).process_group(0);
        for (name, value) in &command.variables {
            match value {
                Some(value) => process.env(name, value),
                None => process.env_remove(name),
            };
        }
        let start = move || process.spawn().map(|child| Unwanted(Some(Self(Arc::new(Mutex::new(child))))));
        let mut unwanted =
            tokio::task::spawn_blocking(start).await.map_err(io::Error::other).flatten().map_err(cannot)?;
        let (child, mut channel) =
            (unwanted.0.clone().expect("it was just set"), channel_over(ours).map_err(cannot)?);
        match channel.until_started().await {
            Some(started) => started?,
            None => return Err(child.died().await.context(program)),
        }
        unwanted.0 = None;
        Ok((child, channel))
    }

    pub fn is_running(&self) -> bool {
        matches!(self.0.lock().try_wait(), Ok(None))
    }

    pub fn kill(&self) {
        // This fails only for one that is gone.
        let _ = self.0.lock().kill();
    }

    /// Reaps one that has closed its channel or been killed. It is killed if it lingers.
    pub async fn exit(&self) -> Option<ExitStatus> {
        const KILL_AFTER: Duration = Duration::from_secs(1);
        let mut pause = Duration::from_millis(1);
        loop {
            if let Some(exit) = self.0.lock().try_wait().transpose() {
                return exit.ok();
            }
            tokio::time::sleep(pause).await;
            pause = (pause * 2).min(KILL_AFTER);
            if pause == KILL_AFTER {
                self.kill();
            }
        }
    }

    /// The error for one whose channel closed before it was ready.
    pub async fn died(&self) -> Error {
        let how = self.exit().await.map(|exit| format!(" ({exit})")).unwrap_or_default();
        let message =
            format!("the worker ended before it was ready{how}; see its output on the controller's stderr");
        Error::new(ErrorCode::Crashed, message)
    }
}

/// Kills and reaps a worker, unless it is taken out.
pub(super) struct Unwanted(pub Option<Child>);

impl Drop for Unwanted {
    fn drop(&mut self) {
        let Some(child) = self.0.take() else { return };
        child.kill();
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(async move { child.exit().await });
        }
    }
}
