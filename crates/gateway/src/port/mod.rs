//! An HTTP port that no client can tie up: each connection has a place in the process's table, and time limits.
//!
//! | module | job |
//! |---|---|
//! | `activity` | what a connection waits for from its client, and until when |
//! | `watched` | a socket and a response body that keep that up to date |

mod activity;
mod watched;

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::Request;
use dormouse_core::connections::{Connections, Place};
use dormouse_core::streams::Pipe;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tower::ServiceExt;

use self::activity::Activity;
use self::watched::{WatchedBody, WatchedSocket};

/// The most that a connection buffers in either direction, and so the longest head of a request.
const MAX_BUFFER_BYTES: usize = 128 << 10;
/// The wait after a failed accept, which most likely means that this process is out of files.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

/// Cancelled when a request's port closes. A WebSocket outlives its request, and ends then.
#[derive(Clone, Default)]
pub(crate) struct Closing(pub CancellationToken);

/// Serves a router over HTTP/1.1, with the limits on connections that `dormouse serve` has.
///
/// A client has 30 s for its handshake and the head of each request, may stall for 30 s in reading an answer, and may be
/// idle for 2 minutes. The ports of a process share a third of its file limit. At that cap a new client takes the place of
/// one that has passed no guard of Dormouse's, or else of an idle one.
#[derive(Clone, Debug)]
#[must_use = "call `serve`"]
pub struct HttpPort {
    router: Router,
    #[cfg(feature = "tls")]
    tls: Option<crate::Tls>,
}

impl HttpPort {
    /// A port for `router`.
    pub fn new(router: Router) -> Self {
        Self {
            router,
            #[cfg(feature = "tls")]
            tls: None,
        }
    }

    /// Takes only HTTPS.
    #[cfg(feature = "tls")]
    pub fn tls(self, tls: crate::Tls) -> Self {
        Self { tls: Some(tls), ..self }
    }

    /// Takes clients until `shutdown` is ready, and then waits for the requests that are under way.
    pub async fn serve(self, listener: TcpListener, shutdown: impl Future<Output = ()>) {
        let port = Arc::new(self);
        let closing = CancellationToken::new();
        let connections = TaskTracker::new();
        let accepting = async {
            loop {
                let (client, place) = accept(&listener).await;
                connections.spawn(port.clone().serve_connection(client, place, closing.clone()));
            }
        };
        tokio::select! {
            () = shutdown => {}
            () = accepting => {}
        }
        drop(listener);
        closing.cancel();
        connections.close();
        connections.wait().await;
    }

    async fn serve_connection(self: Arc<Self>, client: TcpStream, place: Place, closing: CancellationToken) {
        let place = Arc::new(place);
        let activity = Arc::new(Activity::new());
        let talk = async {
            let Some(Ok(socket)) = closing.run_until_cancelled(self.handshake(client)).await else { return };
            let service = service_fn(|mut request: Request<Incoming>| {
                request.extensions_mut().insert(place.clone());
                request.extensions_mut().insert(Closing(closing.clone()));
                let exchange = activity.begin_request(place.clone());
                let response = self.router.clone().oneshot(request);
                async move { Ok::<_, Infallible>(response.await?.map(|body| WatchedBody::new(body, exchange))) }
            });
            let socket = TokioIo::new(WatchedSocket::new(socket, activity.clone()));
            let mut connection = pin!(
                http1::Builder::new()
                    .max_buf_size(MAX_BUFFER_BYTES)
                    .serve_connection(socket, service)
                    .with_upgrades()
            );
            // An error is the client's, and it has been told what can be told.
            if closing.run_until_cancelled(connection.as_mut()).await.is_none() {
                connection.as_mut().graceful_shutdown();
                let _ = connection.await;
            }
        };
        tokio::select! {
            biased;
            () = talk => {}
            () = place.shed() => {}
            () = activity.overdue() => {}
        }
    }

    async fn handshake(&self, client: TcpStream) -> std::io::Result<Box<dyn Pipe>> {
        #[cfg(feature = "tls")]
        if let Some(tls) = &self.tls {
            return Ok(Box::new(Box::pin(tls.clone().handshake(client)).await?));
        }
        Ok(Box::new(client))
    }
}

/// The next client of any port, with its place among the process's connections.
pub(crate) async fn accept(listener: &TcpListener) -> (TcpStream, Place) {
    loop {
        match listener.accept().await {
            Ok((client, _)) => {
                // This fails only for a connection that is already gone.
                let _ = client.set_nodelay(true);
                return (client, Connections::of_process().admit().await);
            }
            Err(error) => {
                tracing::warn!(%error, "cannot accept a client");
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}
