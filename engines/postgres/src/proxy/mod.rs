//! Clients' connections: the only way to the server.
//!
//! `relay` passes one connection's messages, `session` is what is known of it, `limits` bounds it, and `belongings`
//! is what it takes along in a handoff. `requests` answers the streams that are no session.

mod belongings;
mod limits;
mod relay;
mod requests;
mod session;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use dormouse_wire::postgres::{
    ADMIN, BRANCH_ID, Opening, READ_ONLY, READER, ROLE, ROTATIONS, default_role, refusal,
};
use dormouse_wire::streams::{Pipe, StreamEndpoint};
use dormouse_wire::{Error, ErrorCode, Result};
use dormouse_writer::{Blocker, EngineContext};
use limits::{Curb, Place};
use parking_lot::Mutex;
use session::{Login, Session};
use tokio::io::{AsyncWriteExt, DuplexStream};
use tokio::net::UnixStream;
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::publisher::Publisher;
use crate::server::Server;
use crate::snapshots::Snapshots;

/// How much may be on its way to or from one client.
const PIPE_BYTES: usize = 64 << 10;
const FAREWELL: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(crate) struct Proxy(Arc<Shared>);

struct Shared {
    context: EngineContext,
    server: Arc<Server>,
    snapshots: Arc<Snapshots>,
    publisher: Arc<Publisher>,
    /// The branch's own database.
    database: String,
    /// By the keys that cancel them.
    sessions: Mutex<HashMap<Vec<u8>, Arc<Session>>>,
    /// No idle connection may start a request.
    is_frozen: AtomicBool,
    /// How many connections there are.
    places: Arc<AtomicUsize>,
    /// Of its databases, while it has a `max_size`.
    size: watch::Sender<Option<u64>>,
    closing: CancellationToken,
}

impl Proxy {
    pub fn new(
        context: EngineContext,
        snapshots: Arc<Snapshots>,
        publisher: Arc<Publisher>,
        database: String,
    ) -> Self {
        let (sessions, is_frozen, places, size, closing) = Default::default();
        let (server, durable) = (snapshots.server.clone(), snapshots.wal.end());
        let shared = Arc::new(Shared {
            context,
            server,
            snapshots,
            publisher,
            database,
            sessions,
            is_frozen,
            places,
            size,
            closing,
        });
        let measuring = shared.clone();
        tokio::spawn(async move {
            measuring.closing.run_until_cancelled(measuring.keep_measuring(durable)).await
        });
        Self(shared)
    }

    /// Ends every connection, or after a handoff sends it on. No reply is passed on after this.
    pub fn close(&self) {
        self.0.closing.cancel();
    }

    /// Whether a request is under way.
    pub fn has_work(&self) -> bool {
        self.sessions().iter().any(|session| session.is_running())
    }

    pub fn set_frozen(&self, is_frozen: bool) {
        self.0.is_frozen.store(is_frozen, Ordering::SeqCst);
        self.sessions().iter().for_each(|session| session.attention.notify_one());
    }

    /// What keeps the connections from moving to a server that has `room` for so many. Each idle one that has run
    /// something since it was last asked is asked what it has.
    pub async fn blocker(&self, room: usize) -> Option<Blocker> {
        let sessions = self.sessions();
        let known = || sessions.iter().find_map(|session| session.blocker());
        if sessions.len() > room {
            return Some(Blocker::TooManyConnections);
        }
        if let Some(blocker) = known().filter(|blocker| *blocker != Blocker::PinnedConnection) {
            return Some(blocker);
        }
        futures::future::join_all(sessions.iter().map(|session| session.take_stock())).await;
        known()
    }

    /// The process of each connection.
    pub fn backends(&self) -> Vec<u32> {
        self.0
            .sessions
            .lock()
            .keys()
            .filter_map(|key| key.first_chunk().copied().map(u32::from_be_bytes))
            .collect()
    }

    fn sessions(&self) -> Vec<Arc<Session>> {
        self.0.sessions.lock().values().cloned().collect()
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
                self.closing.run_until_cancelled(self.cancel(key)).await;
                return;
            }
            Some(Ok(Opening::Terminate(key))) => return self.terminate(&key),
            Some(Ok(Opening::HoldUnlogged)) => {
                let held = self.closing.run_until_cancelled(Box::pin(self.hold_unlogged(&mut client))).await;
                let Some(Err(error)) = held else { return };
                refusal(&error)
            }
            Some(Ok(Opening::Startup { parameters, .. })) => match self.connect(parameters).await {
                Ok((server, session, _place)) => self.converse(&mut client, server, session).await,
                Err(error) => refusal(&error),
            },
            _ => return,
        };
        let _ = timeout(FAREWELL, client.write_all(&farewell)).await;
    }

    async fn connect(&self, mut parameters: Vec<(String, String)>) -> Result<(UnixStream, Session, Place)> {
        let EngineContext { target, id, activity, .. } = &self.context;
        let mut take =
            |wanted: &str| parameters.extract_if(.., |(name, _)| name == wanted).last().unwrap_or_default().1;
        let [database, checked, read_only, role, rotations, ..] =
            ["database", BRANCH_ID, READ_ONLY, ROLE, ROTATIONS, "user", "replication"].map(&mut take);
        if checked != id.to_string() {
            let message =
                format!("{target} was made again, and has a new password; run `dormouse url {target}`");
            return Err(Error::new(ErrorCode::Unauthorized, message));
        }
        let is_read_only = !read_only.is_empty();
        let role = if role.is_empty() { default_role(is_read_only).to_owned() } else { role };
        if role == ADMIN || (role == READER && !is_read_only) {
            return Err(Error::new(ErrorCode::Unauthorized, format!("the role {role:?} is reserved")));
        }
        if !rotations.is_empty() && self.publisher.has_expired(&role, self.snapshots.host.env.now()) {
            let message = format!("the password of {role:?} has expired; see its VALID UNTIL");
            return Err(Error::new(ErrorCode::Unauthorized, message));
        }
        let (work, place) = (activity.work()?, self.take_place()?);
        let database = if self.is_own(&database).await? { self.database.clone() } else { database };
        self.closing.run_until_cancelled(self.measured()).await;
        let curb = if is_read_only { Curb::ReadOnlyToken } else { self.curb() };

        // Ours come last, and so beat whatever the client has set.
        let mut set = |name: &str, value: &str| parameters.push((name.to_owned(), value.to_owned()));
        set("user", &role);
        set("database", &database);
        if !target.branch.is_main() {
            set("dormouse.alias", &format!("{}__{}", target.db, target.branch));
        }
        if curb != Curb::None {
            set("default_transaction_read_only", "on");
        }
        if curb > Curb::OverSize {
            set(READ_ONLY, "on");
        }
        if let Some(ms) = self.context.settings.peek().tuning.statement_timeout_ms {
            // The server applies `options` in order and then the named settings, so a client may ask for less in either.
            let theirs =
                parameters.extract_if(.., |(name, _)| name == "options").last().unwrap_or_default().1;
            let options = format!("-c statement_timeout={} {theirs}", ms.min(i32::MAX as u64));
            parameters.push(("options".to_owned(), options));
        }
        let mut server = self.server.socket().await?;
        // If this fails, the relay finds the socket closed.
        let _ = server.write_all(&Opening::startup(parameters).encode()).await;
        let login = Login { role, rotations: rotations.parse().ok() };
        Ok((server, Session::new(work, curb, login), place))
    }

    /// Whether a client that names `database` means the branch's own.
    async fn is_own(&self, database: &str) -> Result<bool> {
        if ["", self.context.target.db.as_str()].contains(&database) {
            return Ok(true);
        }
        // Tools connect to `postgres` to create a database. To have one would add a third to each restore.
        const HAS_ONE: &str = "SELECT FROM pg_database WHERE datname = 'postgres'";
        Ok(database == "postgres" && !self.server.admin().await?.exists(HAS_ONE).await?)
    }
}
