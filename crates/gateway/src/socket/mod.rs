//! Hrana over WebSocket. One task serves a socket, and its streams are those that HTTP has, with their batons kept here.
//!
//! | module | job |
//! |---|---|
//! | `session` | a socket's streams, cursors and stored SQL, and the order of its requests |
//! | `job` | runs one request on its stream |
//! | `cursor` | the results that a client has yet to fetch |

mod cursor;
mod job;
mod session;

use std::sync::Arc;
use std::time::Duration;

use axum::body::Bytes;
use axum::extract::Request;
use axum::http::header;
use axum::response::Response;
use dormouse_core::budget::{Priority, Reservation};
use dormouse_core::{BranchRef, Error, ErrorCode, Result};
use futures::FutureExt;

use self::job::Caller;
use self::session::{Outgoing, Session};
use crate::hrana::messages::{ClientMessage, ServerMessage};
use crate::hrana::{self, Encoding, protobuf};
use crate::streams::Streams;
use crate::websocket::{self, WebSocket};
use crate::{Guard, body};

const HELLO_TIMEOUT: Duration = Duration::from_secs(30);
/// How many messages that have already come are taken before any is run.
const MAX_BURST: usize = 64;

/// The best first. A client that names none speaks the last.
const PROTOCOLS: [(&str, Encoding, u8); 4] = [
    ("hrana3-protobuf", Encoding::Protobuf, 3),
    ("hrana3", Encoding::Json, 3),
    ("hrana2", Encoding::Json, 2),
    ("hrana1", Encoding::Json, 1),
];

pub(crate) fn accept(
    streams: Arc<Streams>,
    guard: Arc<Guard>,
    target: BranchRef,
    request: Request,
) -> Result<Response> {
    let offers = request.headers().get_all(header::SEC_WEBSOCKET_PROTOCOL);
    let offers: Vec<_> =
        offers.iter().flat_map(|list| list.to_str().unwrap_or("?").split(',')).map(str::trim).collect();
    let (name, encoding, version) = match PROTOCOLS.into_iter().find(|(name, ..)| offers.contains(name)) {
        Some((name, encoding, version)) => (Some(name), encoding, version),
        None if offers.is_empty() => (None, Encoding::Json, 1),
        None => {
            let message =
                "no subprotocol that was offered is served; offer hrana2, hrana3 or hrana3-protobuf";
            return Err(Error::new(ErrorCode::Unsupported, message));
        }
    };
    let max_bytes = streams.limits.max_request_bytes;
    let caller = Caller { streams, guard, target, token: String::new(), cannot_see_rollbacks: version < 3 };
    websocket::accept(request, name, max_bytes, async move |socket| {
        let span = tracing::info_span!("socket", branch = %caller.target);
        let mut connection =
            Connection { socket, encoding, session: Session::new(caller), is_greeted: false };
        let ended = tracing::Instrument::instrument(connection.serve(), span).await;
        // Its transactions are rolled back before the client is waited for.
        drop(connection.session);
        connection.socket.close(ended.err()).await;
    })
}

struct Connection {
    socket: WebSocket,
    encoding: Encoding,
    session: Session,
    is_greeted: bool,
}

impl Connection {
    /// Ends well when the client leaves.
    async fn serve(&mut self) -> Result<()> {
        let hello = tokio::time::timeout(HELLO_TIMEOUT, self.socket.receive()).await;
        let Some(hello) = hello.map_err(|_| hello_comes_first())?? else { return Ok(()) };
        self.take(hello).await?;
        loop {
            // A client sends a stream's opening, its statement and its close at once. They then run as one request.
            for _ in 0..MAX_BURST {
                if !self.session.has_room() {
                    break;
                }
                let Some(message) = self.socket.receive().now_or_never() else { break };
                let Some(message) = message? else { return Ok(()) };
                self.take(message).await?;
            }
            self.session.start_ready();
            while self.session.advance().now_or_never().is_some() {}
            if !self.send_answers().await? {
                return Ok(());
            }
            tokio::select! {
                message = self.socket.receive(), if self.session.has_room() => match message? {
                    Some(message) => self.take(message).await?,
                    None => return Ok(()),
                },
                () = self.session.advance() => {}
            }
        }
    }

    async fn take(&mut self, bytes: Bytes) -> Result<()> {
        let Caller { streams, target, .. } = &**self.session.caller();
        let (limits, encoding) = (streams.limits.clone(), self.encoding);
        let mut memory = streams.memory.account(target, u64::MAX, Priority::Low).reservation();
        let room = memory.try_resize(body::memory_to_parse(&bytes, encoding, &limits));
        let parse = if encoding == Encoding::Json { hrana::parse_message } else { protobuf::parse_message };
        // A short message is read even with no room, so that it alone is refused, and not its whole socket.
        let room = match room {
            Err(refusal) if bytes.len() > body::MAX_INLINE_BYTES => return Err(refusal),
            room => room,
        };
        match body::compute(bytes.len(), move || parse(&bytes, &limits)).await?? {
            ClientMessage::Hello(token) => self.greet(token.unwrap_or_default(), memory).await,
            ClientMessage::Request(..) if !self.is_greeted => Err(hello_comes_first()),
            ClientMessage::Request(id, request) => {
                self.session.accept(id, request, room.map(|()| memory));
                Ok(())
            }
        }
    }

    /// A later hello replaces the token.
    async fn greet(&mut self, token: String, memory: Reservation) -> Result<()> {
        let caller = Caller { token, ..Caller::clone(self.session.caller()) };
        let mut admitted = caller.authorize().await.map(drop);
        if admitted.is_ok() && !self.is_greeted {
            // A stream may have state, so the socket keeps its place even while it is idle.
            admitted =
                self.socket.place.as_ref().map_or(Ok(()), |place| place.begin_work(Some(&caller.target.db)));
            self.socket.trust(memory);
            self.is_greeted = true;
        }
        self.session.greet(caller, admitted.clone());
        if admitted.is_err() {
            self.send_answers().await?;
        }
        admitted
    }

    /// False if the client is gone.
    async fn send_answers(&mut self) -> Result<bool> {
        while let Some(Outgoing { message, size, memory }) = self.session.next_answer() {
            let pieces = self.encode(message, size).await?;
            if !self.socket.send(pieces, self.encoding == Encoding::Json).await {
                return Ok(false);
            }
            drop(memory);
        }
        Ok(self.socket.flush().await)
    }

    async fn encode(&mut self, message: ServerMessage, size: usize) -> Result<hrana::Pieces> {
        if self.encoding == Encoding::Json {
            return Ok(hrana::encode_message(message));
        }
        let memory = self.session.caller().result_memory().reservation();
        Ok(body::pieces(body::compute(size, move || protobuf::encode_message(message)).await?, memory))
    }
}

fn hello_comes_first() -> Error {
    Error::invalid("the first message must be a hello, within 30s")
}
