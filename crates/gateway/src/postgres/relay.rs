//! Passing a client's messages both ways, and keeping its connection while its branch has no writer.

use std::io;
use std::time::Duration;

use bytes::Bytes;
use dormouse_core::BranchRef;
use dormouse_core::postgres::{
    MIGRATING, Migration, Opening, Reader, RequestTracker, fatal, idle_too_long, refusal,
};
use dormouse_core::streams::Pipe;
use parking_lot::Mutex;
use tokio::io::{AsyncWrite, AsyncWriteExt, ReadHalf};
use tokio::sync::Notify;
use tokio::time::Instant;

use super::Shared;
use super::keep_alive::KeepAlive;
use super::login::{Admitted, Client};
use super::server::{self, CancelTarget, Server};

/// How long the final messages of a writer that has ended get to arrive.
const FINAL_MESSAGE_TIMEOUT: Duration = Duration::from_secs(1);
/// How long a client may stall in the middle of a message, or leave what is sent to it unread.
const STALL_TIMEOUT: Duration = Duration::from_secs(60);
const TERMINATE: u8 = b'X';

/// The last message for a client whose connection ends. It may be empty.
type FinalMessage = Vec<u8>;

/// A client's connection, which may outlive many servers.
struct Connection<'a> {
    port: &'a Shared,
    client: Client,
    target: BranchRef,
    /// What each writer is told at the start.
    parameters: Vec<(String, String)>,
    token: Option<String>,
    tracker: Mutex<RequestTracker>,
    keep_alive: KeepAlive,
}

/// Some of what a client has sent.
struct Chunk {
    bytes: Bytes,
    /// The whole answer, if these are an empty query on an idle connection.
    answer: Option<Vec<u8>>,
}

/// Serves a client that has logged in, until its connection ends.
pub(super) async fn run(port: &Shared, admitted: Admitted) {
    let Admitted { client, target, parameters, token } = admitted;
    let (tracker, keep_alive) = Default::default();
    let mut connection = Connection { port, client, target, parameters, token, tracker, keep_alive };
    let Err(final_message) = connection.serve().await;
    connection.client.close_with(&final_message).await;
}

impl Connection<'_> {
    async fn serve(&mut self) -> Result<std::convert::Infallible, FinalMessage> {
        let first = Box::pin(Server::connect(self.port, &self.target, &self.parameters, None)).await;
        let mut server = first.map_err(|error| refusal(&error))?;
        let key = server.cancel_target.key.clone();
        let mut unsent = Bytes::new();
        loop {
            let mut migration = self.serve_on(&mut server, &key, unsent).await?;
            let known = server.close();
            unsent = std::mem::take(&mut migration.unsent).into();
            if unsent.is_empty() {
                unsent = self.next_request(migration.idle_time_left).await?;
            }
            if unsent[0] == TERMINATE {
                return Err(Vec::new());
            }
            server = Box::pin(self.resume(&migration)).await?;
            // The defaults of its role or its database may have changed.
            server.greeting = server.reported.changes_since(&known);
        }
    }

    /// Relays until the connection ends or migrates. The client cancels with `key`, which its first server gave it.
    async fn serve_on(
        &mut self,
        server: &mut Server,
        key: &[u8],
        unsent: Bytes,
    ) -> Result<Migration, FinalMessage> {
        self.port.sessions.lock().insert(key.to_vec(), server.cancel_target.clone());
        let end =
            match send_unless_stalled(&mut self.client.writer, &std::mem::take(&mut server.greeting)).await {
                Ok(()) => self.relay(server, unsent).await,
                Err(_) => Err(Vec::new()),
            };
        self.port.sessions.lock().remove(key);
        // Before the final message, so that nothing commits once the client has been told. To close the stream is not
        // enough: the writer sees that only after it has passed on all that the client sent.
        if end.is_err() && self.tracker.lock().has_pending_request() {
            let CancelTarget { endpoint, key } = server.cancel_target.clone();
            let terminate = server::request(&*endpoint, Opening::Terminate(key));
            let _ = tokio::time::timeout(FINAL_MESSAGE_TIMEOUT, terminate).await;
        }
        end
    }

    /// Waits, with no server, until the client sends something that needs one.
    async fn next_request(&mut self, idle_time_left: Option<Duration>) -> Result<Bytes, FinalMessage> {
        let began = Instant::now();
        loop {
            let left = idle_time_left.unwrap_or_default().saturating_sub(began.elapsed());
            let chunk = tokio::select! {
                biased;
                () = self.port.closing.cancelled() => return Err(shutting_down()),
                () = tokio::time::sleep(left), if idle_time_left.is_some() => return Err(idle_too_long()),
                chunk = next_chunk(&mut self.client.reader, &self.tracker, &mut self.keep_alive) => chunk,
            };
            let Chunk { bytes, answer } = chunk.ok_or_else(Vec::new)?;
            let Some(answer) = answer else { return Ok(bytes) };
            self.tracker.lock().server_sent(b'Z', b"I");
            send_unless_stalled(&mut self.client.writer, &answer).await.map_err(|_| Vec::new())?;
        }
    }

    /// Wakes the branch, and gives the session its state there.
    async fn resume(&mut self, migration: &Migration) -> Result<Server, FinalMessage> {
        // Nobody watched the token meanwhile, since a Cold branch costs no request.
        if let Some(token) = &self.token {
            self.port.accounts.confirm(token).await.map_err(|cause| refusal(&cause))?;
        }
        let server = Server::connect(self.port, &self.target, &self.parameters, Some(migration)).await;
        let advice = "connect again, since this session could not go on after a sleep or a handoff";
        server.map_err(|error| refusal(&error.context(advice)))
    }

    /// Passes messages both ways. `unsent` is the first to go to the server.
    async fn relay(&mut self, server: &mut Server, unsent: Bytes) -> Result<Migration, FinalMessage> {
        let Self { port, client, token, tracker, keep_alive, .. } = self;
        // The way to the client, and whether that is in the middle of a message, so that no other can follow.
        let to_client = tokio::sync::Mutex::new((&mut client.writer, false));
        let migrating = Notify::new();
        let requests = async {
            let mut bytes = unsent;
            let mut moved = std::pin::pin!(migrating.notified());
            while send(&mut server.writer, &bytes).await.is_ok() {
                let chunk = tokio::select! {
                    biased;
                    () = &mut moved => {
                        let _ = server.writer.shutdown().await;
                        break;
                    }
                    chunk = next_chunk(&mut client.reader, tracker, keep_alive) => chunk?,
                };
                bytes = chunk.bytes;
                let Some(answer) = chunk.answer else { continue };
                if let (writer, is_mid_message @ false) = &mut *to_client.lock().await {
                    bytes.clear();
                    tracker.lock().server_sent(b'Z', b"I");
                    *is_mid_message = true;
                    send_unless_stalled(writer, &answer).await.ok()?;
                    *is_mid_message = false;
                }
            }
            // The server's final messages are still to be passed on.
            std::future::pending::<Option<()>>().await
        };
        let replies = async {
            let mut closing = std::pin::pin!(port.closing.cancelled());
            let is_idle = || tracker.lock().is_idle();
            loop {
                let mut is_migrating = false;
                let on_message = |tag, body: &[u8]| {
                    is_migrating = tag == MIGRATING[0];
                    match tag {
                        b'Z' => tracker.lock().server_sent(tag, body),
                        b'S' => server.reported.note(body),
                        _ => {}
                    }
                    true
                };
                let mut bytes = tokio::select! {
                    biased;
                    bytes = server.reader.next_chunk(on_message) => bytes.ok()??,
                    () = &mut closing, if is_idle() => match is_idle() {
                        true => return Some(Err(shutting_down())),
                        false => continue,
                    },
                };
                if is_migrating {
                    // The writer says no more until it is answered, so that message is the last of these.
                    bytes.truncate(bytes.len() - MIGRATING.len());
                    migrating.notify_one();
                }
                {
                    let (writer, is_mid_message) = &mut *to_client.lock().await;
                    *is_mid_message = true;
                    send_unless_stalled(writer, &bytes).await.ok()?;
                    *is_mid_message = !server.reader.is_between_messages();
                }
                if is_migrating {
                    let migration = server.reader.message(Migration::MAX_BYTES).await.ok();
                    return Some(
                        migration.and_then(|(tag, body)| Migration::decode(tag, &body)).ok_or_else(lost),
                    );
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
            server.cancel_target.endpoint.ended().await;
            tokio::time::sleep(FINAL_MESSAGE_TIMEOUT).await;
        };
        let end = tokio::select! {
            biased;
            end = replies => end,
            _ = requests => None,
            cause = lapsed => Some(Err(refusal(&cause))),
            () = writer_lost => Some(Err(lost())),
        };
        let (_, is_mid_message) = to_client.into_inner();
        end.filter(|_| !is_mid_message).unwrap_or(Err(Vec::new()))
    }
}

/// None once the client has left. Dropping the future loses nothing.
async fn next_chunk(
    client: &mut Reader<ReadHalf<Box<dyn Pipe>>>,
    tracker: &Mutex<RequestTracker>,
    keep_alive: &mut KeepAlive,
) -> Option<Chunk> {
    let mut answer = client.is_between_messages().then(Vec::new);
    // How many messages there have been, and how many of those had come when the first request ended.
    let mut count = 0;
    let mut first_request = None;
    let on_message = |tag, body: &[u8]| {
        let mut tracker = tracker.lock();
        match (keep_alive.answer(tag, body), &mut answer) {
            (Some(more), Some(answer)) if count > 0 || tracker.is_idle() => answer.extend(more),
            _ => answer = None,
        }
        tracker.client_sent(tag);
        count += 1;
        if matches!(tag, b'Q' | b'S') {
            first_request.get_or_insert(count);
        }
        true
    };
    let bytes = client.next_chunk_within(STALL_TIMEOUT, on_message).await.ok()??.freeze();
    let is_one_request = first_request == Some(count) && client.is_between_messages();
    Some(Chunk { bytes, answer: answer.filter(|_| is_one_request) })
}

fn shutting_down() -> FinalMessage {
    fatal("57P01", "this server is shutting down; connect again")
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
