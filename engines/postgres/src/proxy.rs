//! Clients' connections: the only way to the server.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use dormouse_wire::postgres::{BRANCH_ID, OWNER, Opening, Reader, Tracker, fatal, field, refusal};
use dormouse_wire::streams::{Pipe, StreamEndpoint};
use dormouse_wire::{Error, ErrorCode, Result};
use dormouse_writer::{EngineContext, Hold};
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::net::UnixStream;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

use crate::gate::Gate;
use crate::server::Server;

/// How much may be on its way to or from one client.
const PIPE_BYTES: usize = 64 << 10;
const FAREWELL: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(crate) struct Proxy(Arc<Shared>);

struct Shared {
    context: EngineContext,
    server: Arc<Server>,
    gate: Arc<Gate>,
    /// The branch's own database.
    database: String,
    /// By the keys that cancel them.
    sessions: Mutex<HashMap<Vec<u8>, Arc<Session>>>,
    closing: CancellationToken,
}

struct Session {
    state: Mutex<State>,
    answered: Notify,
}

struct State {
    tracker: Tracker,
    /// Kept for as long as it is not idle.
    work: Option<Hold>,
    idle_since: Instant,
    key: Vec<u8>,
    has_ended: bool,
}

/// Why a reply must wait until all the WAL before it is durable.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Doubt {
    None,
    /// It ends a routine that may have committed, and whose wait a timeout can cut short.
    Routine,
    /// The server says that a wait was cut short, so other sessions may see that commit too.
    Cancelled,
}

impl Proxy {
    pub fn new(context: EngineContext, server: Arc<Server>, gate: Arc<Gate>, database: String) -> Self {
        let (sessions, closing) = Default::default();
        Self(Arc::new(Shared { context, server, gate, database, sessions, closing }))
    }

    /// Ends every connection. No reply is passed on after this.
    pub fn close(&self) {
        self.0.closing.cancel();
    }
}

#[async_trait]
impl StreamEndpoint for Proxy {
    async fn open(&self) -> Result<Box<dyn Pipe>> {
        let ((theirs, ours), shared) = (tokio::io::duplex(PIPE_BYTES), self.0.clone());
        tokio::spawn(shared.attend(ours));
        Ok(Box::new(theirs))
    }
}

impl Shared {
    async fn attend(self: Arc<Self>, mut client: DuplexStream) {
        let farewell = match self.closing.run_until_cancelled(Opening::read(&mut client)).await {
            Some(Ok(Opening::Cancel(key))) => {
                self.closing.run_until_cancelled(self.cancel(key, client)).await;
                return;
            }
            Some(Ok(Opening::Startup { parameters, .. })) => match self.connect(parameters).await {
                Ok((server, work)) => self.converse(&mut client, server, work).await,
                Err(error) => refusal(&error),
            },
            _ => return,
        };
        let _ = timeout(FAREWELL, client.write_all(&farewell)).await;
    }

    async fn connect(&self, mut parameters: Vec<(String, String)>) -> Result<(UnixStream, Hold)> {
        let EngineContext { target, id, activity, .. } = &self.context;
        let mut take =
            |wanted: &str| parameters.extract_if(.., |(name, _)| name == wanted).last().unwrap_or_default().1;
        let [database, checked, _, _] = ["database", BRANCH_ID, "user", "replication"].map(&mut take);
        if checked != id.to_string() {
            let message =
                format!("{target} was made again, and has a new password; run `dormouse url {target}`");
            return Err(Error::new(ErrorCode::Unauthorized, message));
        }
        // Tools connect to `postgres` to create a database. To have one would add a third to each restore.
        let is_own = ["", "postgres", target.db.as_str()].contains(&database.as_str());
        let database = if is_own { self.database.clone() } else { database };
        parameters.extend([("user".to_owned(), OWNER.to_owned()), ("database".to_owned(), database)]);
        let (work, mut server) = (activity.work()?, self.server.socket().await?);
        // If this fails, the relay finds the socket closed.
        let _ = server.write_all(&Opening::startup(parameters).encode()).await;
        Ok((server, work))
    }

    /// Relays until the server or the writer ends the session, and gives the last words for the client.
    async fn converse(&self, client: &mut DuplexStream, mut server: UnixStream, work: Hold) -> Vec<u8> {
        let mut tracker = Tracker::default();
        // The start-up is answered as a query is.
        tracker.client_sent(b'Q');
        let state = State {
            tracker,
            work: Some(work),
            idle_since: Instant::now(),
            key: Vec::new(),
            has_ended: false,
        };
        let session = Arc::new(Session { state: Mutex::new(state), answered: Notify::new() });
        let ((from_client, mut to_client), (from_server, mut to_server)) =
            (tokio::io::split(client), server.split());
        let stopping = || fatal("57P01", &format!("{} is stopping; connect again", self.context.target));
        // Whether the client is in the middle of a message, so that no other can follow.
        let mut is_torn = false;

        let requests = async {
            let (mut reader, mut is_refused) = (Reader::new(from_client), false);
            while let Ok(Some(bytes)) =
                reader.pass(|tag, _| self.client_sent(&session, tag, &mut is_refused)).await
            {
                if is_refused {
                    return stopping();
                }
                if to_server.write_all(&bytes).await.is_err() {
                    break;
                }
            }
            // What the server still says is read to its end: it may be in the middle of a commit.
            let _ = to_server.shutdown().await;
            std::future::pending().await
        };
        let replies = async {
            let mut reader = Reader::new(from_server);
            loop {
                let mut doubt = Doubt::None;
                let passed = reader.pass(|tag, body| self.server_sent(&session, tag, body, &mut doubt)).await;
                let Ok(Some(bytes)) = passed else { return Vec::new() };
                if let Err(cause) = self.clear(doubt).await {
                    return fatal(
                        "57P02",
                        &format!("{cause}; connect again, and look before you repeat a commit"),
                    );
                }
                is_torn = true;
                // A client that has left needs no answer.
                let _ = to_client.write_all(&bytes).await;
                is_torn = !reader.is_between_messages();
                let mut state = session.state.lock();
                if state.tracker.is_idle() && state.work.take().is_some() {
                    state.idle_since = Instant::now();
                }
            }
        };
        let farewell = tokio::select! {
            biased;
            () = self.closing.cancelled() => stopping(),
            farewell = requests => farewell,
            farewell = replies => farewell,
            () = self.until_idle_too_long(&session) => {
                fatal("57P05", "the connection was idle for longer than idle_connection_timeout")
            }
        };
        let mut state = session.state.lock();
        (state.has_ended, state.work) = (true, None);
        let key = std::mem::take(&mut state.key);
        drop(state);
        self.sessions.lock().remove(&key);
        session.answered.notify_waiters();
        if is_torn { Vec::new() } else { farewell }
    }

    fn client_sent(&self, session: &Session, tag: u8, is_refused: &mut bool) -> bool {
        let mut state = session.state.lock();
        state.tracker.client_sent(tag);
        if state.work.is_none() && !state.tracker.is_idle() {
            state.work = self.context.activity.work().ok();
            *is_refused |= state.work.is_none();
        }
        true
    }

    /// Says whether the client gets the message.
    fn server_sent(&self, session: &Arc<Session>, tag: u8, body: &[u8], doubt: &mut Doubt) -> bool {
        match tag {
            b'Z' => {
                session.state.lock().tracker.server_sent(tag, body);
                session.answered.notify_waiters();
            }
            b'K' => {
                session.state.lock().key = body.to_vec();
                self.sessions.lock().insert(body.to_vec(), session.clone());
            }
            b'C' if matches!(body, b"DO\0" | b"CALL\0") => *doubt = Doubt::Routine.max(*doubt),
            // It warns that the commit may not be replicated. It will be, by the time the client hears more.
            b'N' if field(body, b'R') == Some(b"SyncRepWaitForLSN") => {
                *doubt = Doubt::Cancelled;
                return false;
            }
            _ => {}
        }
        true
    }

    /// Waits until a reply that has been read may be passed on.
    async fn clear(&self, doubt: Doubt) -> Result<()> {
        if doubt == Doubt::Cancelled {
            Box::pin(self.gate.shut_during(async {})).await?;
        } else if doubt == Doubt::Routine || self.gate.is_shut() {
            Box::pin(self.gate.settle()).await?;
        }
        self.context.blocks.check()
    }

    async fn cancel(&self, key: Vec<u8>, client: DuplexStream) {
        let Some(session) = self.sessions.lock().get(&key).cloned() else { return };
        let risk = async {
            if let Ok(mut server) = self.server.socket().await
                && server.write_all(&Opening::Cancel(key).encode()).await.is_ok()
            {
                // The server closes it once it has sent the signal.
                let _ = server.read(&mut [0]).await;
            }
            drop(client);
            // An idle backend forgets a cancel, so it can hit only what has been sent by now.
            let mark = session.state.lock().tracker.mark();
            loop {
                let answered = session.answered.notified();
                if session.has_answered(mark) {
                    return;
                }
                answered.await;
            }
        };
        if let Err(error) = self.gate.shut_during(risk).await {
            tracing::debug!(target = %self.context.target, %error, "replies are held from now on");
        }
    }

    async fn until_idle_too_long(&self, session: &Session) {
        let mut settings = self.context.settings.clone();
        loop {
            let Some(limit) = settings.get().idle_connection_timeout() else {
                settings.changed().await;
                continue;
            };
            let idle = {
                let state = session.state.lock();
                if state.work.is_none() { state.idle_since.elapsed() } else { Duration::ZERO }
            };
            if idle >= limit {
                return;
            }
            let _ = timeout(limit - idle, settings.changed()).await;
        }
    }
}

impl Session {
    fn has_answered(&self, mark: u64) -> bool {
        let state = self.state.lock();
        state.has_ended || state.tracker.has_answered(mark)
    }
}
