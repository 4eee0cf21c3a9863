//! Offering this process's writers to others. Each kind of connection has a module.

mod calls;
mod claim;
mod peer_request;
mod shared;
mod stream;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use dormouse_core::connections::{Connections, Place};
use dormouse_core::streams::Pipe;
use dormouse_store::StoreExt;
use dormouse_writer::{ActivityExt, Drain, Phase, Report, Writer, WriterOptions, until_idle_timeout, watch};
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_util::task::AbortOnDropHandle;

pub use self::shared::PeerHandler;
use self::shared::{CLOSE_TIME, Shared};
use crate::channel::Channel;
use crate::handshake;
use crate::network::Listener;
use crate::secret::Secret;

const HANDSHAKE_TIME: Duration = Duration::from_secs(5);
/// The wait after a failed accept, which most likely means that this process is out of files.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

/// Serves every writer that is spawned with the options that it was given. Dropping it cuts its callers off.
pub struct Server {
    _task: AbortOnDropHandle<()>,
    shared: Arc<Shared>,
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
        Self::start(listener, writers, secret, supervised, None)
    }

    /// The same for a worker that waits to be [claimed](crate::Peers::claim_worker). The future gives its channel then.
    pub fn spawn_unclaimed(
        listener: Box<dyn Listener>,
        writers: &mut WriterOptions,
        secret: Secret,
    ) -> (Self, impl Future<Output = Option<Channel>> + use<>) {
        let (unclaimed, claimed) = oneshot::channel();
        let server = Self::start(listener, writers, secret, false, Some(unclaimed));
        (server, async { claimed.await.ok() })
    }

    fn start(
        listener: Box<dyn Listener>,
        writers: &mut WriterOptions,
        secret: Secret,
        supervised: bool,
        unclaimed: Option<oneshot::Sender<Channel>>,
    ) -> Self {
        writers.endpoint = Some(listener.endpoint().to_owned());
        let shared = Arc::new(Shared {
            writers: writers.clone(),
            secret,
            needs_tls: listener.needs_tls(),
            is_worker: !supervised,
            supervisors: watch::Sender::new(usize::from(supervised)),
            peer_handler: Default::default(),
            unclaimed: unclaimed.into(),
        });
        let (closing, closes) = watch::channel(false);
        let (alive, running) = watch::channel(());
        let serving = accept(listener, shared.clone(), closes);
        let _task = AbortOnDropHandle::new(tokio::spawn(async move {
            serving.await;
            drop(alive);
        }));
        Self { _task, shared, closing, running }
    }

    /// Where it listens.
    pub fn endpoint(&self) -> &str {
        self.shared.writers.endpoint.as_deref().expect("it was set at the spawn")
    }

    /// Lets other replicas send requests to this process's controller. Only the first call counts.
    pub fn introduce(&self, peer_handler: Arc<dyn PeerHandler>) {
        let _ = self.shared.peer_handler.set(peer_handler);
    }

    /// How many controllers watch its writers.
    pub fn supervisors(&self) -> watch::Receiver<usize> {
        self.shared.supervisors.subscribe()
    }

    /// Stops the writer once it has been idle for its idle timeout and no controller watches it. It never returns.
    pub async fn sleep_if_unsupervised(&self, writer: &Writer, idle_timeout: Duration) {
        /// However short `idle_timeout` is, the launcher gets this long to connect.
        const FIRST_CALL_TIME: Duration = Duration::from_secs(1);
        let mut reports = writer.activity().reports();
        let mut supervisors = self.supervisors();
        let earliest = Instant::now() + FIRST_CALL_TIME;
        let env = self.shared.writers.store.env();
        loop {
            let report = reports.borrow_and_update().clone();
            let since = Instant::now();
            let is_idle = report.phase == Phase::Open && !report.is_busy();
            let stop = async {
                if is_idle {
                    sleep_until(earliest).await;
                    let _ = supervisors.wait_for(|count| *count == 0).await;
                    until_idle_timeout(writer.activity().reports(), since, idle_timeout, env).await;
                    let _ = supervisors.wait_for(|count| *count == 0).await;
                    writer.activity().drain(Drain::IfIdle(report.uses));
                }
                std::future::pending().await
            };
            let state = |it: &Report| (it.phase.clone(), it.is_busy(), it.uses);
            tokio::select! {
                biased;
                _ = reports.wait_for(|now| state(now) != state(&report)) => {}
                () = stop => {}
            }
        }
    }

    /// Takes no more callers, and waits a few seconds at most for those that it has to hear that their writers have ended.
    pub async fn close(&self) {
        self.closing.send_replace(true);
        let _ = self.running.clone().changed().await;
    }
}

impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Server").field("endpoint", &self.shared.writers.endpoint).finish_non_exhaustive()
    }
}

async fn accept(mut listener: Box<dyn Listener>, shared: Arc<Shared>, mut closing: watch::Receiver<bool>) {
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            biased;
            _ = closing.wait_for(|closing| *closing) => break,
            Some(_) = connections.join_next() => {}
            accepted = listener.accept() => match accepted {
                Ok(pipe) => {
                    let place = Connections::of_process().admit().await;
                    connections.spawn(serve_connection(pipe, place, shared.clone()));
                }
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection from another replica or a gateway");
                    sleep(ACCEPT_PAUSE).await;
                }
            },
        }
    }
    drop(listener);
    let _ = timeout(CLOSE_TIME, async { while connections.join_next().await.is_some() {} }).await;
}

/// Does the handshake, and serves the kind of connection that the caller asks for.
async fn serve_connection(pipe: Box<dyn Pipe>, place: Place, shared: Arc<Shared>) {
    let greeted = async {
        let pipe = match shared.needs_tls {
            false => pipe,
            #[cfg(feature = "tls")]
            true => Box::pin(shared.secret.tls().accept(pipe)).await?,
            #[cfg(not(feature = "tls"))]
            true => return Err(std::io::Error::other(crate::network::NO_TLS)),
        };
        handshake::answer(pipe, &shared.secret, shared.writers.store.env()).await
    };
    let greeted = tokio::select! {
        biased;
        greeted = timeout(HANDSHAKE_TIME, greeted) => greeted,
        () = place.shed() => return,
    };
    let Ok(Ok(Some((hello, inbox, write_half)))) = greeted else { return };
    // A peer is no client, and has one of the files that are kept back.
    drop(place);
    if let Some(request) = hello.peer_request {
        peer_request::serve(&shared, &hello.target, request, inbox, write_half).await;
    } else if let Some(holder) = &hello.claims_worker {
        claim::serve(&shared, holder, inbox, write_half).await;
    } else if hello.is_stream {
        stream::serve(&shared, &hello.target, inbox, write_half).await;
    } else {
        calls::serve(&shared, &hello, inbox, write_half).await;
    }
}
