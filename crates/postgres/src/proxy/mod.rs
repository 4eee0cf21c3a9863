//! Clients' connections: the only way to the server.
//!
//! | module | job |
//! |---|---|
//! | `relay` | passes one connection's messages |
//! | `session` | what is known of one connection |
//! | `session_state` | the settings and prepared statements that a connection takes to its next server |
//! | `sleep` | lets the branch sleep under idle connections |
//! | `limits` | a branch's limits on connections, size and time |
//! | `requests` | answers the streams that begin no session, such as a cancel |

mod limits;
mod relay;
mod requests;
mod session;
mod session_state;
mod sleep;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use dormouse_core::postgres::{
    ADMIN, BRANCH_ID, Opening, READ_ONLY, READER, ROLE, ROTATIONS, SEQUENCES, TIMELINE, default_role,
    refusal, take_parameter,
};
use dormouse_core::streams::{Pipe, StreamEndpoint};
use dormouse_core::{Error, ErrorCode, Result};
use dormouse_writer::{Blocker, EngineContext};
use limits::{ConnectionPermit, Restriction};
use parking_lot::Mutex;
use session::{Login, Session};
use tokio::io::{AsyncWriteExt, DuplexStream};
use tokio::net::UnixStream;
use tokio::sync::{Notify, watch};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::branch::publisher::Publisher;
use crate::durability::snapshots::Snapshots;
use crate::server::Server;

/// How much may be on its way to or from one client.
const PIPE_BYTES: usize = 64 << 10;
/// How long a client gets to take the message that ends its connection.
const FINAL_MESSAGE_TIMEOUT: Duration = Duration::from_secs(1);
/// How long idle connections get to give their state at a stop.
const CAPTURE_TIMEOUT: Duration = Duration::from_secs(1);
/// How the guard's notifications start: with a process id that none has.
const FROM_GUARD: [u8; 4] = [0; 4];

#[derive(Clone)]
pub(crate) struct Proxy(Arc<Shared>);

struct Shared {
    context: EngineContext,
    server: Arc<Server>,
    snapshots: Arc<Snapshots>,
    publisher: Arc<Publisher>,
    /// The branch's own database.
    database: String,
    /// The connections, by the keys that cancel them.
    sessions: Mutex<HashMap<Vec<u8>, Arc<Session>>>,
    /// Told when a connection becomes idle or ends.
    sessions_changed: Notify,
    /// Idle connections go on with the next writer, once this one closes.
    is_migrating: AtomicBool,
    /// No idle connection may start a request.
    is_frozen: AtomicBool,
    /// How many connections there are.
    connection_count: Arc<AtomicUsize>,
    /// The size of the branch's databases, while it has a `max_size`.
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
        let server = snapshots.server.clone();
        let durable = snapshots.wal.end();
        let shared = Arc::new(Shared {
            context,
            server,
            snapshots,
            publisher,
            database,
            sessions: Mutex::default(),
            sessions_changed: Notify::new(),
            is_migrating: AtomicBool::new(false),
            is_frozen: AtomicBool::new(false),
            connection_count: Arc::default(),
            size: watch::Sender::new(None),
            closing: CancellationToken::new(),
        });
        let proxy = shared.clone();
        tokio::spawn(async move {
            let upkeep =
                futures::future::join(proxy.keep_measuring(durable), proxy.release_idle_connections());
            proxy.closing.run_until_cancelled(upkeep).await
        });
        Self(shared)
    }

    /// Ends every connection. No reply is passed on after this.
    pub fn close(&self) {
        self.0.closing.cancel();
    }

    /// The same, but the idle connections that can are sent on to the next writer.
    pub async fn migrate_and_close(&self) {
        let _ = timeout(CAPTURE_TIMEOUT, self.0.capture_states()).await;
        self.0.is_migrating.store(true, Ordering::SeqCst);
        self.close();
    }

    /// For a writer that is open again, after a freeze or a stop that was cancelled.
    pub fn renew_holds(&self) {
        for session in self.0.sessions() {
            session.state.lock().update_hold(&self.0.context.activity);
        }
    }

    /// Whether a request is under way.
    pub fn has_work(&self) -> bool {
        self.0.sessions().iter().any(|session| session.is_running())
    }

    pub fn set_frozen(&self, is_frozen: bool) {
        self.0.is_frozen.store(is_frozen, Ordering::SeqCst);
        for session in self.0.sessions() {
            session.wake_relay.notify_one();
        }
    }

    /// What keeps the connections from migrating to a server that takes `capacity` clients. It captures the session
    /// state of each idle connection that has run something since its last capture.
    pub async fn blocker(&self, capacity: usize) -> Option<Blocker> {
        let sessions = self.0.sessions();
        let known = || sessions.iter().find_map(|session| session.blocker());
        if sessions.len() > capacity {
            return Some(Blocker::TooManyConnections);
        }
        if let Some(blocker) = known().filter(|blocker| *blocker != Blocker::PinnedConnection) {
            return Some(blocker);
        }
        self.0.capture_states().await;
        self.0.show_pins();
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
}

#[async_trait]
impl StreamEndpoint for Proxy {
    async fn open(&self) -> Result<Box<dyn Pipe>> {
        let (theirs, ours) = tokio::io::duplex(PIPE_BYTES);
        let shared = self.0.clone();
        tokio::spawn(shared.serve_stream(ours));
        Ok(Box::new(theirs))
    }
}

impl Shared {
    fn sessions(&self) -> Vec<Arc<Session>> {
        self.sessions.lock().values().cloned().collect()
    }

    async fn serve_stream(self: Arc<Self>, mut client: DuplexStream) {
        let final_message = match self.closing.run_until_cancelled(Opening::read(&mut client)).await {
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
                Ok((server, session, _permit)) => self.relay_connection(&mut client, server, session).await,
                Err(error) => refusal(&error),
            },
            _ => return,
        };
        let _ = timeout(FINAL_MESSAGE_TIMEOUT, client.write_all(&final_message)).await;
    }

    async fn connect(
        &self,
        mut parameters: Vec<(String, String)>,
    ) -> Result<(UnixStream, Session, ConnectionPermit)> {
        let EngineContext { target, id, timeline, activity, .. } = &self.context;
        let database = take_parameter(&mut parameters, "database");
        let checked = take_parameter(&mut parameters, BRANCH_ID);
        let read_only = take_parameter(&mut parameters, READ_ONLY);
        let role = take_parameter(&mut parameters, ROLE);
        let rotations = take_parameter(&mut parameters, ROTATIONS);
        let last_timeline = take_parameter(&mut parameters, TIMELINE);
        let sequences = take_parameter(&mut parameters, SEQUENCES);
        for ignored in ["user", "replication"] {
            take_parameter(&mut parameters, ignored);
        }
        if checked != id.to_string() {
            let message = format!("{target} was made again, and has a new password; get its URL again");
            return Err(Error::new(ErrorCode::Unauthorized, message));
        }
        let is_login = last_timeline.is_empty();
        if !is_login && last_timeline != timeline.to_string() {
            return Err(Error::sql("08006", format!("{target} was reset; connect again")));
        }
        let is_read_only = !read_only.is_empty();
        let role = if role.is_empty() { default_role(is_read_only).to_owned() } else { role };
        if role == ADMIN || (role == READER && !is_read_only) {
            return Err(Error::new(ErrorCode::Unauthorized, format!("the role {role:?} is reserved")));
        }
        if is_login
            && !rotations.is_empty()
            && self.publisher.has_expired(&role, self.snapshots.machine.env.now())
        {
            let message = format!("the password of {role:?} has expired; see its VALID UNTIL");
            return Err(Error::new(ErrorCode::Unauthorized, message));
        }
        let work = activity.work()?;
        let permit = self.take_permit()?;
        let database = if self.is_own(&database).await? { self.database.clone() } else { database };
        self.closing.run_until_cancelled(self.measured()).await;
        let restriction = if is_read_only { Restriction::ReadOnlyToken } else { self.restriction() };

        // Ours come last, and so beat whatever the client has set.
        let mut set = |name: &str, value: &str| parameters.push((name.to_owned(), value.to_owned()));
        set("user", &role);
        set("database", &database);
        set(SEQUENCES, &sequences);
        if !target.branch.is_main() {
            set("dormouse.alias", &format!("{}__{}", target.db, target.branch));
        }
        if restriction != Restriction::None {
            set("default_transaction_read_only", "on");
        }
        if restriction > Restriction::OverSize {
            set(READ_ONLY, "on");
        }
        if let Some(ms) = self.context.settings.peek().tuning.statement_timeout_ms {
            // The server applies `options` in order and then the named settings, so a client may ask for less in either.
            let theirs = take_parameter(&mut parameters, "options");
            let options = format!("-c statement_timeout={} {theirs}", ms.min(i32::MAX as u64));
            parameters.push(("options".to_owned(), options));
        }
        let mut server = self.server.socket().await?;
        // If this fails, the relay finds the socket closed.
        let _ = server.write_all(&Opening::startup(parameters).encode()).await;
        let login = Login { role, rotations: rotations.parse().ok() };
        Ok((server, Session::new(work, restriction, login), permit))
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
