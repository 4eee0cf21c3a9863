//! Opening a connection to another process.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use dormouse_core::streams::Pipe;
use dormouse_core::{BranchRef, Result};
use dormouse_store::{Store, StoreExt};
use tokio::time::timeout;

use crate::frames::{Inbox, WriteHalf};
use crate::handshake::{self, ConnectionKind, Role};
use crate::messages::{Reply, Status, StreamGreeting, writer_stopped};
use crate::network::Network;
use crate::secret::Secret;

/// How long a connection and its handshake may take, and then each message from a writer that warms.
const ANSWER_TIME: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub(crate) struct Dialer {
    pub store: Store,
    pub network: Arc<dyn Network>,
    pub secret: Secret,
}

/// A connection whose writer is ready.
pub(crate) struct Connected {
    pub inbox: Inbox,
    pub write_half: WriteHalf,
    pub status: Status,
}

impl Dialer {
    /// Connects, and does the handshake.
    pub async fn open(
        &self,
        target: &BranchRef,
        endpoint: &str,
        kind: ConnectionKind<'_>,
    ) -> io::Result<(Inbox, WriteHalf)> {
        in_time(async {
            let pipe = match self.network.needs_tls(endpoint) {
                false => self.network.dial(endpoint).await?,
                #[cfg(feature = "tls")]
                true => Box::pin(self.secret.tls().connect(self.network.dial(endpoint).await?)).await?,
                #[cfg(not(feature = "tls"))]
                true => return Err(io::Error::other(crate::network::NO_TLS)),
            };
            handshake::call(pipe, &self.secret, self.store.env(), target, kind).await
        })
        .await
    }

    /// Connects to a writer, and waits until it is ready. `warming` is set if the writer answers before that.
    pub async fn dial_writer(
        &self,
        target: &BranchRef,
        endpoint: &str,
        role: Role,
        warming: &AtomicBool,
    ) -> io::Result<Connected> {
        let (mut inbox, write_half) = self.open(target, endpoint, ConnectionKind::Calls(role)).await?;
        loop {
            match in_time(inbox.next()).await? {
                Reply::Status(status) => return Ok(Connected { inbox, write_half, status: *status }),
                Reply::Refused(refusal) => return Err(io::Error::other(refusal)),
                _ => warming.store(true, Ordering::Relaxed),
            }
        }
    }

    /// Opens a stream to the very writer that gave this status.
    pub async fn open_stream(
        &self,
        target: &BranchRef,
        endpoint: &str,
        writer: &Status,
    ) -> Result<Box<dyn Pipe>> {
        let greeted = async {
            let (mut inbox, write_half) = self.open(target, endpoint, ConnectionKind::Stream).await?;
            let greeting = in_time(inbox.next::<StreamGreeting>()).await?;
            io::Result::Ok((greeting, inbox.into_pipe(write_half)))
        };
        let (greeting, pipe) = greeted.await.map_err(|cause| writer_stopped(target).with_source(cause))?;
        if greeting? == (writer.timeline, writer.epoch) { Ok(pipe) } else { Err(writer_stopped(target)) }
    }
}

pub(crate) async fn in_time<T>(answer: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    timeout(ANSWER_TIME, answer)
        .await
        .map_err(|_| io::Error::new(io::ErrorKind::TimedOut, "it does not answer"))?
}
