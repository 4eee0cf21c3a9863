//! Reaching a client's writer, and passing messages both ways.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use dormouse_wire::postgres::{Opening, Reader, Tracker, fatal, field, frame, refusal};
use dormouse_wire::sql::Route;
use dormouse_wire::streams::{Pipe, StreamEndpoint};
use dormouse_wire::{BranchRef, Error, ErrorCode, Result};
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt, ReadHalf, WriteHalf};

use super::login::{Admitted, Client};
use super::{ConnectionState, Shared, pins};

/// How many writers that are stopping one client may meet.
const MAX_ATTEMPTS: usize = 8;
const MAX_GREETING_BYTES: usize = 64 << 10;
/// How long the last words of a writer that has ended get to arrive.
const LAST_WORDS: Duration = Duration::from_secs(1);

pub(super) struct Session {
    pub target: BranchRef,
    writer: Arc<dyn StreamEndpoint>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    tracker: Tracker,
    is_pinned: bool,
}

impl Session {
    pub fn state(&self) -> ConnectionState {
        match &*self.state.lock() {
            state if !state.tracker.is_idle() => ConnectionState::InTransaction,
            state if state.is_pinned => ConnectionState::Pinned,
            _ => ConnectionState::Idle,
        }
    }

    fn client_sent(&self, tag: u8, body: &[u8]) -> bool {
        let mut state = self.state.lock();
        state.tracker.client_sent(tag);
        state.is_pinned |= matches!(tag, b'Q' | b'P') && pins::text_may_pin(body);
        true
    }

    fn server_sent(&self, tag: u8, body: &[u8]) -> bool {
        if matches!(tag, b'Z' | b'C') {
            let mut state = self.state.lock();
            state.tracker.server_sent(tag, body);
            state.is_pinned = pins::tag_pins(body).unwrap_or(state.is_pinned);
        }
        true
    }
}

/// A server that is ready for a query. The branch stays awake until this is dropped.
struct Server {
    route: Route<dyn StreamEndpoint>,
    reader: Reader<ReadHalf<Box<dyn Pipe>>>,
    writer: WriteHalf<Box<dyn Pipe>>,
    /// All that it has said, and the key in that which cancels a statement.
    greeting: Vec<u8>,
    key: Vec<u8>,
}

pub(super) async fn run(port: &Shared, Admitted { mut client, target, startup }: Admitted) {
    let mut server = match Box::pin(reach(port, &target, &startup)).await {
        Ok(server) => server,
        Err(error) => return client.close_with(&refusal(&error)).await,
    };
    let session =
        Arc::new(Session { target, writer: server.route.endpoint().clone(), state: Mutex::default() });
    port.sessions.lock().insert(server.key.clone(), session.clone());
    let farewell = match client.send(&std::mem::take(&mut server.greeting)).await {
        Ok(()) => converse(port, &session, &mut client, &mut server).await,
        Err(_) => Vec::new(),
    };
    port.sessions.lock().remove(&server.key);
    drop(server);
    client.close_with(&farewell).await;
}

/// A client has sent no statement yet, so a writer that goes meanwhile is simply followed by the next.
async fn reach(port: &Shared, target: &BranchRef, startup: &Opening) -> Result<Server> {
    let mut attempts = 0;
    loop {
        attempts += 1;
        let route = port.waker.wake_for_streams(target).await?;
        let writer = route.endpoint().clone();
        let greeted = tokio::select! {
            biased;
            greeted = greet(route, startup) => greeted,
            () = writer.ended() => Err(stopped(io::ErrorKind::NotConnected.into())),
        };
        match greeted {
            Err(error) if error.code() == ErrorCode::Stopped && attempts < MAX_ATTEMPTS => {
                tokio::time::sleep(Duration::from_millis(1 << attempts)).await;
            }
            greeted => return greeted,
        }
    }
}

async fn greet(route: Route<dyn StreamEndpoint>, startup: &Opening) -> Result<Server> {
    let (reader, mut writer) = tokio::io::split(route.endpoint().open().await?);
    writer.write_all(&startup.encode()).await.map_err(stopped)?;
    let mut server =
        Server { route, reader: Reader::new(reader), writer, greeting: Vec::new(), key: Vec::new() };
    loop {
        let (tag, body) = server.reader.message(MAX_GREETING_BYTES).await.map_err(stopped)?;
        server.greeting.extend(frame(tag, &[&body]));
        let text = |code| String::from_utf8_lossy(field(&body, code).unwrap_or_default());
        match tag {
            b'K' => server.key = body.to_vec(),
            b'Z' => return Ok(server),
            b'E' if text(b'C').starts_with("57P0") => return Err(Error::new(ErrorCode::Stopped, text(b'M'))),
            b'E' => return Err(Error::sql(&text(b'C'), text(b'M'))),
            _ => {}
        }
    }
}

fn stopped(cause: io::Error) -> Error {
    Error::new(ErrorCode::Stopped, format!("the branch stopped as soon as it woke ({cause}); see its status"))
}

/// Relays until either side ends, and gives the last words for the client.
async fn converse(port: &Shared, session: &Session, client: &mut Client, server: &mut Server) -> Vec<u8> {
    // Whether the client is in the middle of a message, so that no other can follow.
    let mut is_torn = false;
    let requests = async {
        while let Ok(Some(bytes)) = client.reader.pass(|tag, body| session.client_sent(tag, body)).await {
            if server.writer.write_all(&bytes).await.is_err() {
                // The server's last words are still to be passed on.
                std::future::pending().await
            }
        }
    };
    let replies = async {
        let mut closing = std::pin::pin!(port.closing.cancelled());
        let is_idle = || session.state() != ConnectionState::InTransaction;
        loop {
            let bytes = tokio::select! {
                biased;
                bytes = server.reader.pass(|tag, body| session.server_sent(tag, body)) => bytes.ok()??,
                () = &mut closing, if is_idle() => match is_idle() {
                    true => return Some(fatal("57P01", "this server is shutting down; connect again")),
                    false => continue,
                },
            };
            is_torn = true;
            client.writer.write_all(&bytes).await.ok()?;
            client.writer.flush().await.ok()?;
            is_torn = !server.reader.is_between_messages();
        }
    };
    let lost = async {
        session.writer.ended().await;
        tokio::time::sleep(LAST_WORDS).await;
        fatal("57P02", "the branch's writer was lost; connect again, and look before you repeat a commit")
    };
    let farewell = tokio::select! {
        biased;
        farewell = replies => farewell,
        () = requests => None,
        farewell = lost => Some(farewell),
    };
    farewell.filter(|_| !is_torn).unwrap_or_default()
}

/// Passes a cancel request on, and waits until the server has taken it. One with a wrong key gets no answer.
pub(super) async fn cancel(port: &Shared, key: Vec<u8>) -> Result<()> {
    let Some(session) = port.sessions.lock().get(&key).cloned() else { return Ok(()) };
    let mut pipe = session.writer.open().await?;
    pipe.write_all(&Opening::Cancel(key).encode()).await.map_err(stopped)?;
    pipe.read(&mut [0]).await.map(drop).map_err(stopped)
}
