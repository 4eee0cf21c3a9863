//! Reaching a client's writer, passing messages both ways, and following a handoff to the next writer.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use dormouse_wire::postgres::{Luggage, MOVING, Opening, Reader, Tracker, fatal, field, frame, refusal};
use dormouse_wire::sql::Route;
use dormouse_wire::streams::{Pipe, StreamEndpoint};
use dormouse_wire::{BranchRef, Error, ErrorCode, Result};
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadHalf, WriteHalf};
use tokio::sync::Notify;

use super::Shared;
use super::login::{Admitted, Client};

/// How many writers that are stopping one client may meet.
const MAX_ATTEMPTS: usize = 8;
const MAX_GREETING_BYTES: usize = 64 << 10;
/// How long the last words of a writer that has ended get to arrive.
const LAST_WORDS: Duration = Duration::from_secs(1);

/// Where a cancel goes now: a writer, and its server's key.
pub(super) type Session = Mutex<(Arc<dyn StreamEndpoint>, Vec<u8>)>;

/// How a conversation with one server ends.
enum End {
    /// With these last words for the client.
    Closed(Vec<u8>),
    Moved(Luggage),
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

pub(super) async fn run(port: &Shared, Admitted { mut client, target, startup, token }: Admitted) {
    let mut server = match Box::pin(reach(port, &target, &startup, None)).await {
        Ok(server) => server,
        Err(error) => return client.close_with(&refusal(&error)).await,
    };
    let (key, tracker) = (server.key.clone(), Mutex::default());
    let session = Arc::new(Session::new((server.route.endpoint().clone(), key.clone())));
    port.sessions.lock().insert(key.clone(), session.clone());
    let mut unsent = Default::default();
    let farewell =
        match client.send(&std::mem::take(&mut server.greeting)).await {
            Err(_) => Vec::new(),
            Ok(()) => loop {
                let luggage =
                    match converse((port, token.as_deref()), &tracker, &mut client, (&mut server, unsent))
                        .await
                    {
                        End::Closed(farewell) => break farewell,
                        End::Moved(luggage) => luggage,
                    };
                server = match Box::pin(reach(port, &target, &startup, Some(&luggage))).await {
                    Ok(next) => next,
                    Err(error) => {
                        break refusal(&error.context("the connection could not follow its branch"));
                    }
                };
                (*session.lock(), unsent) =
                    ((server.route.endpoint().clone(), server.key.clone()), luggage.unsent);
            },
        };
    port.sessions.lock().remove(&key);
    // Before the farewell, so that nothing commits once the client has been told. To close the stream is not
    // enough: the writer sees that only after it has passed on all that the client sent.
    if !tracker.lock().has_answered(u64::MAX) {
        let terminate = request(&**server.route.endpoint(), Opening::Terminate(server.key.clone()));
        let _ = tokio::time::timeout(LAST_WORDS, terminate).await;
    }
    drop(server);
    client.close_with(&farewell).await;
}

/// No statement of the client has been sent yet, so a writer that goes meanwhile is simply followed by the next.
async fn reach(
    port: &Shared,
    target: &BranchRef,
    startup: &Opening,
    luggage: Option<&Luggage>,
) -> Result<Server> {
    let mut attempts = 0;
    loop {
        attempts += 1;
        let route = port.waker.wake_for_streams(target).await?;
        let writer = route.endpoint().clone();
        let greeted = tokio::select! {
            biased;
            greeted = async { unpack(greet(route, startup).await?, luggage).await } => greeted,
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

/// Gives a new server what the connection had on its last.
async fn unpack(mut server: Server, luggage: Option<&Luggage>) -> Result<Server> {
    let Some(Luggage { settings, statements, statement_count, .. }) = luggage else { return Ok(server) };
    let Server { reader, writer, .. } = &mut server;
    let tell = async { send(writer, &[&settings[..], statements].concat()).await.map_err(stopped) };
    let hear = async {
        let mut answered = 0;
        while answered <= *statement_count {
            match reader.message(Luggage::MAX_BYTES).await.map_err(stopped)? {
                (b'Z', _) => answered += 1,
                (b'E', body) if answered == 0 || field(&body, b'V') == Some(b"FATAL") => {
                    return Err(refused(&body));
                }
                (tag, _) if tag == MOVING[0] => return Err(stopped(io::ErrorKind::NotConnected.into())),
                _ => {}
            }
        }
        Ok(())
    };
    tokio::try_join!(tell, hear)?;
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

/// Relays until either side ends, or the writer hands over. `unsent` is what the last one gave back.
async fn converse(
    (port, token): (&Shared, Option<&str>),
    tracker: &Mutex<Tracker>,
    client: &mut Client,
    (server, unsent): (&mut Server, bytes::Bytes),
) -> End {
    // Whether the client is in the middle of a message, so that no other can follow.
    let mut is_torn = false;
    let moving = Notify::new();
    let requests = async {
        let (mut bytes, mut moved) = (unsent, std::pin::pin!(moving.notified()));
        while send(&mut server.writer, &bytes).await.is_ok() {
            let note = |tag, _: &[u8]| (tracker.lock().client_sent(tag), true).1;
            bytes = tokio::select! {
                biased;
                () = &mut moved => {
                    let _ = server.writer.shutdown().await;
                    break;
                }
                passed = client.reader.pass(note) => match passed {
                    Ok(Some(bytes)) => bytes.freeze(),
                    _ => return,
                },
            };
        }
        // The server's last words are still to be passed on.
        std::future::pending().await
    };
    let replies = async {
        let mut closing = std::pin::pin!(port.closing.cancelled());
        let is_idle = || tracker.lock().is_idle();
        loop {
            let mut is_moving = false;
            let visit = |tag, body: &[u8]| {
                is_moving = tag == MOVING[0];
                if tag == b'Z' {
                    tracker.lock().server_sent(tag, body);
                }
                true
            };
            let mut bytes = tokio::select! {
                biased;
                bytes = server.reader.pass(visit) => bytes.ok()??,
                () = &mut closing, if is_idle() => match is_idle() {
                    true => return Some(End::Closed(fatal("57P01", "this server is shutting down; connect again"))),
                    false => continue,
                },
            };
            if is_moving {
                // The writer says no more until it is answered, so that message is the last of these.
                bytes.truncate(bytes.len() - MOVING.len());
                moving.notify_one();
            }
            is_torn = true;
            send(&mut client.writer, &bytes).await.ok()?;
            is_torn = !server.reader.is_between_messages();
            if is_moving {
                let luggage = server.reader.message(Luggage::MAX_BYTES).await.ok();
                let luggage = luggage.and_then(|(tag, body)| Luggage::decode(tag, body));
                return Some(luggage.map_or_else(|| End::Closed(lost()), End::Moved));
            }
        }
    };
    let lapsed = async {
        match token {
            Some(token) => port.accounts.lapsed(token).await,
            None => std::future::pending().await,
        }
    };
    let end = tokio::select! {
        biased;
        end = replies => end,
        () = requests => None,
        cause = lapsed => Some(End::Closed(refusal(&cause))),
        () = async { (server.route.endpoint().ended().await, tokio::time::sleep(LAST_WORDS).await).1 } => {
            Some(End::Closed(lost()))
        }
    };
    end.filter(|_| !is_torn).unwrap_or(End::Closed(Vec::new()))
}

/// TLS may keep the last bytes of a write until it is flushed.
pub(super) async fn send(to: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> io::Result<()> {
    to.write_all(bytes).await?;
    to.flush().await
}

fn lost() -> Vec<u8> {
    fatal("57P02", "the branch's writer was lost; connect again, and look before you repeat a commit")
}

/// Passes a cancel request on, and waits until the server has taken it. One with a wrong key gets no answer.
pub(super) async fn cancel(port: &Shared, key: Vec<u8>) -> Result<()> {
    let session = port.sessions.lock().get(&key).map(|session| session.lock().clone());
    let Some((writer, key)) = session else { return Ok(()) };
    request(&*writer, Opening::Cancel(key)).await
}

/// Sends a request on a stream of its own, which the writer closes once it has acted.
async fn request(writer: &dyn StreamEndpoint, opening: Opening) -> Result<()> {
    let mut pipe = writer.open().await?;
    send(&mut pipe, &opening.encode()).await.map_err(stopped)?;
    pipe.read(&mut [0]).await.map(drop).map_err(stopped)
}
