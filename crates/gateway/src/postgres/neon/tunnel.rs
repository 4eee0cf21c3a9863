//! PostgreSQL's protocol in a WebSocket. The address that the driver names is ignored: its login names the branch.

use std::sync::Arc;

use axum::body::Bytes;
use axum::extract::Request;
use axum::response::Response;
use dormouse_core::Result;
use dormouse_core::budget::{Account, Priority, Reservation};
use futures::FutureExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::sync::oneshot;

use crate::errors::hrana_error_response;
use crate::postgres::{Shared, login, serve_session};
use crate::streams::Streams;
use crate::websocket::{self, WebSocket};
use crate::wrong_path;

const BUFFER_BYTES: usize = 16 << 10;

/// The memory that all clients share until they have logged in. The driver sends its first query with its login, in one
/// message, so that may be long.
pub(super) fn account_of_strangers(streams: &Streams) -> Account {
    let owner = "tunnels-logging-in".parse().expect("the name is valid");
    let share = (2 * streams.limits.max_request_bytes as u64).min(streams.memory.total() / 16);
    streams.memory.account(&owner, share, Priority::Low)
}

pub(super) async fn accept(
    port: Arc<Shared>,
    streams: Arc<Streams>,
    strangers: Account,
    request: Request,
) -> Response {
    if !websocket::is_upgrade(request.headers()) {
        return wrong_path::no_route(request).await;
    }
    let connections = port.connections.clone();
    let max_bytes = streams.limits.max_request_bytes;
    let serve = move |mut socket: WebSocket| async move {
        socket.trust(strangers.reservation());
        let (near, far) = tokio::io::duplex(BUFFER_BYTES);
        let (trust, trusted) = oneshot::channel();
        let place = socket.place.clone();
        let session = async {
            let Some(admitted) = Box::pin(login::admit_tunnelled(&port, Box::new(far))).await else { return };
            let _ =
                trust.send(streams.memory.account(&admitted.target, u64::MAX, Priority::Low).reservation());
            serve_session(&port, admitted, place.as_deref()).await;
        };
        let client = async {
            let ended = pump(&mut socket, near, trusted).await;
            socket.close(ended.err()).await;
        };
        tokio::join!(session, client);
    };
    websocket::accept(request, None, max_bytes, move |socket| connections.track_future(serve(socket)))
        .unwrap_or_else(|error| hrana_error_response(&error))
}

/// Passes bytes both ways, until either side ends. `trusted` is ready once the client has logged in.
async fn pump(
    socket: &mut WebSocket,
    pipe: DuplexStream,
    trusted: oneshot::Receiver<Reservation>,
) -> Result<()> {
    let (mut from_port, mut to_port) = tokio::io::split(pipe);
    let mut trusted = trusted.fuse();
    let mut unsent = Bytes::new();
    let mut buffer = vec![0; BUFFER_BYTES];
    loop {
        tokio::select! {
            biased;
            Ok(memory) = &mut trusted => socket.trust(memory),
            read = from_port.read(&mut buffer) => {
                let Ok(count @ 1..) = read else { return Ok(()) };
                if !(socket.send([buffer[..count].to_vec()].into_iter(), false).await && socket.flush().await) {
                    return Ok(());
                }
            }
            written = to_port.write_buf(&mut unsent), if !unsent.is_empty() => {
                // The port has closed. Its last message may still be there to read.
                if written.is_err() {
                    unsent.clear();
                }
            }
            message = socket.receive(), if unsent.is_empty() => match message? {
                Some(message) => unsent = message,
                None => return Ok(()),
            },
        }
    }
}
