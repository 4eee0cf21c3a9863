//! Offering this process's writers to others.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use dormouse_writer::{WriterOptions, watch};
use tokio::task::{AbortHandle, JoinSet};

use crate::connection::{self, FAREWELL, Host};
use crate::{Listener, Secret};

/// The wait after a failed accept, which most likely means that this process is out of files.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

/// Serves every writer that is spawned with the options that it was given. Dropping it cuts its callers off.
pub struct Server {
    task: AbortHandle,
    host: Arc<Host>,
    closing: watch::Sender<bool>,
    /// Closed once the task has ended.
    running: watch::Receiver<()>,
}

impl Server {
    /// Starts to serve, and puts the listener's endpoint in `writers`, for their leases to carry.
    ///
    /// `supervised` says that a controller in this process watches them.
    pub fn spawn(
        listener: Box<dyn Listener>,
        writers: &mut WriterOptions,
        secret: Secret,
        supervised: bool,
    ) -> Self {
        writers.endpoint = Some(listener.endpoint().to_owned());
        let supervisors = watch::Sender::new(usize::from(supervised));
        let host = Arc::new(Host { writers: writers.clone(), secret, supervisors });
        let ((closing, closes), (alive, running)) = (watch::channel(false), watch::channel(()));
        let serving = accept(listener, host.clone(), closes);
        let task = tokio::spawn(async move { (serving.await, drop(alive)) }).abort_handle();
        Self { task, host, closing, running }
    }

    /// How many controllers watch its writers.
    pub fn supervisors(&self) -> watch::Receiver<usize> {
        self.host.supervisors.subscribe()
    }

    /// Takes no more callers, and waits a few seconds at most for the rest to hear that their writers have ended.
    pub async fn close(&self) {
        self.closing.send_replace(true);
        let _ = self.running.clone().changed().await;
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Server").field("endpoint", &self.host.writers.endpoint).finish_non_exhaustive()
    }
}

async fn accept(mut listener: Box<dyn Listener>, host: Arc<Host>, mut closing: watch::Receiver<bool>) {
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            biased;
            _ = closing.wait_for(|closing| *closing) => break,
            Some(_) = connections.join_next() => {}
            accepted = listener.accept() => match accepted {
                Ok(pipe) => drop(connections.spawn(connection::attend(pipe, host.clone()))),
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection from another replica or a gateway");
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            },
        }
    }
    drop(listener);
    let _ = tokio::time::timeout(FAREWELL, async { while connections.join_next().await.is_some() {} }).await;
}
