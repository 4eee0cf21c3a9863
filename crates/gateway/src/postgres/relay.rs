//! Reaching a client's writer, passing messages both ways, and following a handoff to the next writer.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use dormouse_core::postgres::{
    MIGRATING, Migration, Opening, Reader, RequestTracker, fatal, field, frame, refusal,
};
use dormouse_core::sql::Route;
use dormouse_core::streams::{Pipe, StreamEndpoint};
use dormouse_core::{BranchRef, Error, ErrorCode, Result};
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadHalf, WriteHalf};
use tokio::sync::Notify;

use super::Shared;
use super::login::{Admitted, Client};

/// How many writers that are stopping one client may meet.
const MAX_ATTEMPTS: usize = 8;
const MAX_GREETING_BYTES: usize = 64 << 10;
/// How long the final messages of a writer that has ended get to arrive.
const FINAL_MESSAGE_TIMEOUT: Duration = Duration::from_secs(1);

/// How long a client may stall in the middle of a message, or leave what is sent to it unread.
const STALL_TIMEOUT: Duration = Duration::from_secs(60);

/// Where a connection's cancel requests go. It changes with each handoff.
#[derive(Clone)]
pub(super) struct CancelTarget {
    writer: Arc<dyn StreamEndpoint>,
    /// The key that the present server gave the connection.
    key: Vec<u8>,
}

/// How a connection's time on one server ends.
enum End {
    /// With this final message for the client.
    Closed(Vec<u8>),
    Migrated(Migration),
}

/// A server that is ready for a query. The branch stays awake until this is dropped.
struct Server {
    route: Route<dyn StreamEndpoint>,
    reader: Reader<ReadHalf<Box<dyn Pipe>>>,
    writer: WriteHalf<Box<dyn Pipe>>,
    /// Its answer to the start-up message.
    greeting: Vec<u8>,
    /// The key that cancels a statement.
    key: Vec<u8>,
}

impl Server {
    fn cancel_target(&self) -> CancelTarget {
        CancelTarget { writer: self.route.endpoint().clone(), key: self.key.clone() }
    }
}

/// Serves a client that has logged in, until its connection ends.
pub(super) async fn run(port: &Shared, admitted: Admitted) {
    let Admitted { mut client, target, startup, token } = admitted;
    let mut server = match Box::pin(connect_to_writer(port, &target, &startup, None)).await {
        Ok(server) => server,
        Err(error) => return client.close_with(&refusal(&error)).await,
    };
    let key = server.key.clone();
    let tracker = Mutex::default();
    let cancel_target = Arc::new(Mutex::new(server.cancel_target()));
    port.sessions.lock().insert(key.clone(), cancel_target.clone());
    let mut unsent = Bytes::new();
    let final_message = match client.send(&std::mem::take(&mut server.greeting)).await {
        Err(_) => Vec::new(),
        Ok(()) => loop {
            let end =
                relay_messages(port, token.as_deref(), &tracker, &mut client, &mut server, unsent).await;
            let migration = match end {
                End::Closed(final_message) => break final_message,
                End::Migrated(migration) => migration,
            };
            server = match Box::pin(connect_to_writer(port, &target, &startup, Some(&migration))).await {
                Ok(next) => next,
                Err(error) => {
                    break refusal(&error.context("the connection could not follow its branch"));
                }
            };
            *cancel_target.lock() = server.cancel_target();
            unsent = migration.unsent;
        },
    };
    port.sessions.lock().remove(&key);
    // Before the final message, so that nothing commits once the client has been told. To close the stream is not
    // enough: the writer sees that only after it has passed on all that the client sent.
    if tracker.lock().has_pending_request() {
        let terminate = request(&**server.route.endpoint(), Opening::Terminate(server.key.clone()));
        let _ = tokio::time::timeout(FINAL_MESSAGE_TIMEOUT, terminate).await;
    }
    drop(server);
    client.close_with(&final_message).await;
}

/// Wakes the branch, and starts a session on its server. No statement of the client has been sent yet, so if the
/// writer stops meanwhile, the next writer is tried.
async fn connect_to_writer(
    port: &Shared,
    target: &BranchRef,
    startup: &Opening,
    migration: Option<&Migration>,
) -> Result<Server> {
    let mut attempts = 0;
    loop {
        attempts += 1;
        let route = port.waker.wake_for_streams(target).await?;
        let writer = route.endpoint().clone();
        let start = async { restore_session(start_session(route, startup).await?, migration).await };
        let started = tokio::select! {
            biased;
            started = start => started,
            () = writer.ended() => Err(stopped(io::ErrorKind::NotConnected.into())),
        };
        match started {
            Err(error) if error.code() == ErrorCode::Stopped && attempts < MAX_ATTEMPTS => {
                tokio::time::sleep(Duration::from_millis(1 << attempts)).await;
            }
            started => return started,
        }
    }
}

async fn start_session(route: Route<dyn StreamEndpoint>, startup: &Opening) -> Result<Server> {
    let (reader, mut writer) = tokio::io::split(route.endpoint().open().await?);
    send(&mut writer, &startup.encode()).await.map_err(stopped)?;
    let mut server =
        Server { route, reader: Reader::new(reader), writer, greeting: Vec::new(), key: Vec::new() };
    loop {
        let (tag, body) = server.reader.message(MAX_GREETING_BYTES).await.map_err(stopped)?;
        server.greeting.extend(frame(tag, &[&body]));
        match tag {
            b'K' => server.key = body.to_vec(),
            b'Z' => return Ok(server),
            b'E' => return Err(refused(&body)),
            _ => {}
        }
    }
}

/// Gives a new server the settings and prepared statements that the connection had on its last server.
async fn restore_session(mut server: Server, migration: Option<&Migration>) -> Result<Server> {
    let Some(Migration { settings, statements, statement_count, .. }) = migration else { return Ok(server) };
    let Server { reader, writer, .. } = &mut server;
    let send_state = async { send(writer, &[&settings[..], statements].concat()).await.map_err(stopped) };
    let receive_replies = async {
        let mut answered = 0;
        while answered <= *statement_count {
            match reader.message(Migration::MAX_BYTES).await.map_err(stopped)? {
                (b'Z', _) => answered += 1,
                (b'E', body) if answered == 0 || field(&body, b'V') == Some(b"FATAL") => {
                    return Err(refused(&body));
                }
                (tag, _) if tag == MIGRATING[0] => return Err(stopped(io::ErrorKind::NotConnected.into())),
                _ => {}
            }
        }
        Ok(())
    };
    tokio::try_join!(send_state, receive_replies)?;
    Ok(server)
}

fn refused(body: &[u8]) -> Error {
    let text = |code| String::from_utf8_lossy(field(body, code).unwrap_or_default());
    match text(b'C') {
        state if state.starts_with("57P0") => Error::new(ErrorCode::Stopped, text(b'M')),
        state => Error::sql(&state, text(b'M')),
    }
}

fn stopped(cause: io::Error) -> Error {
    Error::new(ErrorCode::Stopped, format!("the branch stopped as soon as it woke ({cause}); see its status"))
}

/// Relays until either side ends, or the writer hands over. `unsent` is what the last writer gave back.
async fn relay_messages(
    port: &Shared,
    token: Option<&str>,
    tracker: &Mutex<RequestTracker>,
    client: &mut Client,
    server: &mut Server,
    unsent: Bytes,
) -> End {
    // Whether the client is in the middle of a message, so that no other can follow.
    let mut is_mid_message = false;
    let migrating = Notify::new();
    let requests = async {
        let mut bytes = unsent;
        let mut moved = std::pin::pin!(migrating.notified());
        while send(&mut server.writer, &bytes).await.is_ok() {
            let note = |tag, _: &[u8]| {
                tracker.lock().client_sent(tag);
                true
            };
            bytes = tokio::select! {
                biased;
                () = &mut moved => {
                    let _ = server.writer.shutdown().await;
                    break;
                }
                passed = client.reader.next_chunk_within(STALL_TIMEOUT, note) => match passed {
                    Ok(Some(bytes)) => bytes.freeze(),
                    _ => return,
                },
            };
        }
        // The server's final messages are still to be passed on.
        std::future::pending().await
    };
    let replies = async {
        let mut closing = std::pin::pin!(port.closing.cancelled());
        let is_idle = || tracker.lock().is_idle();
        loop {
            let mut is_migrating = false;
            let on_message = |tag, body: &[u8]| {
                is_migrating = tag == MIGRATING[0];
                if tag == b'Z' {
                    tracker.lock().server_sent(tag, body);
                }
                true
            };
            let mut bytes = tokio::select! {
                biased;
                bytes = server.reader.next_chunk(on_message) => bytes.ok()??,
                () = &mut closing, if is_idle() => match is_idle() {
                    true => return Some(End::Closed(fatal("57P01", "this server is shutting down; connect again"))),
                    false => continue,
                },
            };
            if is_migrating {
                // The writer says no more until it is answered, so that message is the last of these.
                bytes.truncate(bytes.len() - MIGRATING.len());
                migrating.notify_one();
            }
            is_mid_message = true;
            send_unless_stalled(&mut client.writer, &bytes).await.ok()?;
            is_mid_message = !server.reader.is_between_messages();
            if is_migrating {
                let migration = server.reader.message(Migration::MAX_BYTES).await.ok();
                let migration = migration.and_then(|(tag, body)| Migration::decode(tag, body));
                return Some(migration.map_or_else(|| End::Closed(lost()), End::Migrated));
            }
        }
    };
    let lapsed = async {
        match token {
            Some(token) => port.accounts.lapsed(token).await,
            None => std::future::pending().await,
        }
    };
    let writer_lost = async {
        server.route.endpoint().ended().await;
        tokio::time::sleep(FINAL_MESSAGE_TIMEOUT).await;
    };
    let end = tokio::select! {
        biased;
        end = replies => end,
        () = requests => None,
        cause = lapsed => Some(End::Closed(refusal(&cause))),
        () = writer_lost => Some(End::Closed(lost())),
    };
    match end {
        Some(end) if !is_mid_message => end,
        _ => End::Closed(Vec::new()),
    }
}

/// TLS may keep the last bytes of a write until it is flushed.
pub(super) async fn send(to: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> io::Result<()> {
    to.write_all(bytes).await?;
    to.flush().await
}

async fn send_unless_stalled(to: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> io::Result<()> {
    // A relay's chunks are small, so one that takes this long has stalled.
    tokio::time::timeout(STALL_TIMEOUT, send(to, bytes)).await?
}

fn lost() -> Vec<u8> {
    fatal("57P02", "the branch's writer was lost; connect again, and look before you repeat a commit")
}

/// Passes a cancel request on, and waits until the server has taken it. One with a wrong key gets no answer.
pub(super) async fn cancel(port: &Shared, key: Vec<u8>) -> Result<()> {
    let target = port.sessions.lock().get(&key).map(|target| target.lock().clone());
    let Some(CancelTarget { writer, key }) = target else { return Ok(()) };
    request(&*writer, Opening::Cancel(key)).await
}

/// Sends a request on a stream of its own, which the writer closes once it has acted.
async fn request(writer: &dyn StreamEndpoint, opening: Opening) -> Result<()> {
    let mut pipe = writer.open().await?;
    send(&mut pipe, &opening.encode()).await.map_err(stopped)?;
    pipe.read(&mut [0]).await.map(drop).map_err(stopped)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_client_that_reads_nothing_is_given_up_after_a_minute() {
        let (mut to_client, _client) = tokio::io::duplex(64);
        let began = tokio::time::Instant::now();
        let stalled = send_unless_stalled(&mut to_client, &[0; 128]).await.unwrap_err();
        assert_eq!((stalled.kind(), began.elapsed().as_secs()), (io::ErrorKind::TimedOut, 60));
    }
}
