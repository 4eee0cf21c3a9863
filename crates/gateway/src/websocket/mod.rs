//! A WebSocket with the bounds that an HTTP request has.
//!
//! | module | job |
//! |---|---|
//! | `metered` | bounds and counts a message while it arrives |

mod metered;

use std::sync::Arc;
use std::time::Duration;

use axum::body::Bytes;
use axum::extract::Request;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use dormouse_core::budget::Reservation;
use dormouse_core::connections::Place;
use dormouse_core::{Error, ErrorCode, Result};
use futures::{SinkExt, StreamExt};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::time::{Instant, timeout, timeout_at};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;
use tokio_tungstenite::tungstenite::protocol::frame::Frame;
use tokio_tungstenite::tungstenite::protocol::frame::coding::{CloseCode, Data, OpCode};
use tokio_tungstenite::tungstenite::protocol::{CloseFrame, Role, WebSocketConfig};
use tokio_tungstenite::tungstenite::{self, Message};

use self::metered::Metered;
use crate::port::Closing;

/// How long a client may leave what is sent to it unread.
const STALL_TIMEOUT: Duration = Duration::from_secs(30);
/// After this much silence a client is pinged, and after as much again it is given up. It keeps proxies from closing too.
const PING_AFTER: Duration = Duration::from_secs(45);
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);
const BUFFER_BYTES: usize = 16 << 10;
/// What a close frame has room for.
const MAX_REASON_BYTES: usize = 123;

pub(crate) struct WebSocket {
    stream: WebSocketStream<Metered>,
    /// The connection's place, if it came through an [`HttpPort`](crate::HttpPort).
    pub place: Option<Arc<Place>>,
    closing: Closing,
    silent_until: Instant,
    is_pinged: bool,
}

pub(crate) fn is_upgrade(headers: &HeaderMap) -> bool {
    headers.get(header::UPGRADE).is_some_and(|to| to.as_bytes().eq_ignore_ascii_case(b"websocket"))
}

/// Agrees to the upgrade that `request` asks for, and has a task `serve` the socket. Until it is
/// [trusted](WebSocket::trust), a message must be small; and none may have more than `max_bytes`.
pub(crate) fn accept<F: Future<Output = ()> + Send>(
    mut request: Request,
    protocol: Option<&'static str>,
    max_bytes: usize,
    serve: impl FnOnce(WebSocket) -> F + Send + 'static,
) -> Result<Response> {
    let headers = request.headers();
    let is_current = headers.get(header::SEC_WEBSOCKET_VERSION).is_some_and(|version| version == "13");
    let key = headers.get(header::SEC_WEBSOCKET_KEY).filter(|_| is_current);
    let key = key.ok_or_else(|| {
        Error::invalid("a WebSocket needs Sec-WebSocket-Key, and Sec-WebSocket-Version: 13")
    })?;
    let key = derive_accept_key(key.as_bytes());
    let upgrade = request.extensions_mut().remove::<OnUpgrade>().ok_or_else(|| {
        Error::new(
            ErrorCode::Unsupported,
            "this connection cannot become a WebSocket; use HTTP/1.1, or an http:// URL",
        )
    })?;
    let place = request.extensions_mut().remove();
    let closing = request.extensions_mut().remove().unwrap_or_default();
    tokio::spawn(async move {
        let Ok(Ok(upgraded)) = timeout(STALL_TIMEOUT, upgrade).await else { return };
        let config = WebSocketConfig::default()
            .read_buffer_size(BUFFER_BYTES)
            .write_buffer_size(BUFFER_BYTES)
            .max_frame_size(Some(max_bytes))
            .max_message_size(Some(max_bytes));
        let socket = Metered::new(TokioIo::new(upgraded));
        let stream = WebSocketStream::from_raw_socket(socket, Role::Server, Some(config)).await;
        serve(WebSocket {
            stream,
            place,
            closing,
            silent_until: Instant::now() + PING_AFTER,
            is_pinged: false,
        })
        .await;
    });
    let headers = [
        (header::CONNECTION, "upgrade"),
        (header::UPGRADE, "websocket"),
        (header::SEC_WEBSOCKET_ACCEPT, &key),
    ];
    let protocol = protocol.map(|name| [(header::SEC_WEBSOCKET_PROTOCOL, name)]);
    Ok((StatusCode::SWITCHING_PROTOCOLS, headers, protocol, ()).into_response())
}

impl WebSocket {
    /// Lets its messages be large, and counts the buffer for them against `memory`.
    pub fn trust(&mut self, memory: Reservation) {
        self.stream.get_mut().trust(memory);
    }

    /// The next message, text or binary, or none once the client has left. Dropping the future loses nothing.
    pub async fn receive(&mut self) -> Result<Option<Bytes>> {
        loop {
            let shed = async {
                match &self.place {
                    Some(place) => place.shed().await,
                    None => std::future::pending().await,
                }
            };
            let next = tokio::select! {
                biased;
                () = self.closing.0.cancelled() => {
                    return Err(Error::new(ErrorCode::Unavailable, "this server is shutting down; connect again"));
                }
                () = shed => return Ok(None),
                next = timeout_at(self.silent_until, self.stream.next()) => next,
            };
            self.silent_until = Instant::now() + PING_AFTER;
            let Ok(message) = next else {
                // A long message may be on its way, with the pong behind it.
                let is_silent = !self.stream.get_mut().take_has_read();
                if is_silent && self.is_pinged {
                    return Ok(None);
                }
                self.is_pinged = true;
                let _ = timeout(CLOSE_TIMEOUT, self.stream.send(Message::Ping(Bytes::new()))).await;
                continue;
            };
            self.is_pinged = false;
            match message {
                Some(Ok(message @ (Message::Text(_) | Message::Binary(_)))) => {
                    self.stream.get_mut().end_message();
                    return Ok(Some(message.into_data()));
                }
                Some(Ok(Message::Close(_))) | None => return Ok(None),
                Some(Ok(control)) => self.stream.get_mut().forget(control.len()),
                Some(Err(tungstenite::Error::Capacity(_))) => {
                    let max = self.stream.get_config().max_message_size.unwrap_or_default();
                    let message = format!("a message is over the limit of {max} bytes; send it in parts");
                    return Err(Error::new(ErrorCode::TooLarge, message));
                }
                Some(Err(tungstenite::Error::Io(cause))) => return cause.downcast().map_or(Ok(None), Err),
                Some(Err(cause)) => return Err(Error::invalid(cause.to_string())),
            }
        }
    }

    /// Writes one message, with a frame for each piece, so that no buffer grows to its size. False if the client is gone.
    /// Some of it may wait for a [`flush`](Self::flush).
    pub async fn send(&mut self, pieces: impl Iterator<Item = Vec<u8>>, is_text: bool) -> bool {
        let mut pieces = pieces.peekable();
        let mut kind = if is_text { Data::Text } else { Data::Binary };
        while let Some(piece) = pieces.next() {
            let frame = Frame::message(piece, OpCode::Data(kind), pieces.peek().is_none());
            if !matches!(timeout(STALL_TIMEOUT, self.stream.feed(Message::Frame(frame))).await, Ok(Ok(()))) {
                return false;
            }
            kind = Data::Continue;
        }
        true
    }

    pub async fn flush(&mut self) -> bool {
        matches!(timeout(STALL_TIMEOUT, self.stream.flush()).await, Ok(Ok(())))
    }

    /// Tells the client why, if it is still there.
    pub async fn close(mut self, cause: Option<Error>) {
        let frame = cause.map(|cause| CloseFrame {
            code: match cause.code() {
                ErrorCode::TooLarge => CloseCode::Size,
                ErrorCode::InvalidArgument => CloseCode::Protocol,
                _ if cause.retryable() => CloseCode::Again,
                _ => CloseCode::Policy,
            },
            reason: cause.message()[..cause.message().floor_char_boundary(MAX_REASON_BYTES)].into(),
        });
        let close = async {
            let _ = self.stream.close(frame).await;
            // To close with some of its bytes unread would reset the connection, and the cause might be lost.
            self.stream.get_mut().drain().await;
        };
        let _ = timeout(CLOSE_TIMEOUT, close).await;
    }
}
