//! A worker process that this controller started.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{ExitStatus, Stdio};
use std::sync::Arc;
use std::time::Duration;

use dormouse_core::{Error, Result};
use dormouse_link::Channel;
use parking_lot::Mutex;

use super::command::WorkerCommand;

/// A worker's end of the channel to the launcher that started it. It fails if stdin is not such a channel.
pub(super) fn stdin_channel() -> Result<Channel> {
    let open = || {
        let socket = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
        // This fails for anything but a connected socket.
        socket.peer_addr()?;
        channel_over(socket)
    };
    open().map_err(|_| {
        Error::invalid(
            "a worker is started by a controller, not by hand; have a controller run its writers in processes",
        )
    })
}

/// The channel over one of a pair of sockets, of which one is a worker's stdin.
pub(super) fn channel_over(socket: UnixStream) -> io::Result<Channel> {
    socket.set_nonblocking(true)?;
    Ok(Channel::new(Box::new(tokio::net::UnixStream::from_std(socket)?)))
}

/// Clones share the process. It is not tokio's `Child`, whose wait may install a signal handler.
#[derive(Clone)]
pub(super) struct Child(Arc<Mutex<std::process::Child>>);

impl Child {
    /// Starts the process. This blocks.
    pub fn spawn(command: &WorkerCommand, stdin: UnixStream) -> io::Result<Self> {
        let mut process = command.to_std();
        // A group of its own keeps the terminal's Ctrl-C from it.
        process.stdin(OwnedFd::from(stdin)).stdout(Stdio::null()).process_group(0);
        Ok(Self(Arc::new(Mutex::new(process.spawn()?))))
    }

    pub fn is_running(&self) -> bool {
        matches!(self.0.lock().try_wait(), Ok(None))
    }

    /// Kills it, and reaps it in the background.
    pub fn kill(&self) {
        self.send_kill();
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            let child = self.clone();
            runtime.spawn(async move { child.reap().await });
        }
    }

    fn send_kill(&self) {
        // This fails only for a process that is gone.
        let _ = self.0.lock().kill();
    }

    /// Reaps a worker that has closed its channel or been killed. It is killed if it lingers.
    pub async fn reap(&self) -> Option<ExitStatus> {
        const KILL_AFTER: Duration = Duration::from_secs(1);
        let mut pause = Duration::from_millis(1);
        loop {
            if let Some(exit) = self.0.lock().try_wait().transpose() {
                return exit.ok();
            }
            tokio::time::sleep(pause).await;
            pause = (pause * 2).min(KILL_AFTER);
            if pause == KILL_AFTER {
                self.send_kill();
            }
        }
    }
}
