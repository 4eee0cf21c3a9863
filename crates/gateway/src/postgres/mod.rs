//! The port for PostgreSQL's clients. It checks a client's password, wakes its branch, and relays the rest.
//!
//! Nothing is woken before the password is proved, and a cancel request wakes nothing at all.
//!
//! | module | job |
//! |---|---|
//! | `login` | from the first byte to a client that has proved its password |
//! | `address` | the role, the branch and the database that a client names |
//! | `password` | asks for the password, and checks it |
//! | `scram` | the server's half of SCRAM-SHA-256 |
//! | `server` | wakes the branch, and starts or restores a session on its server |
//! | `relay` | passes messages both ways, and keeps a client through a handoff or a sleep |
//! | `keep_alive` | answers the empty queries by which pools check a connection |
//! | `neon` | the two ways in of Neon's serverless driver, on the HTTP port |

mod address;
mod keep_alive;
mod login;
mod neon;
mod password;
mod relay;
mod scram;
mod server;

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use axum::Router;
use dormouse_core::connections::Place;
use dormouse_core::postgres::fatal;
use dormouse_core::streams::StreamWaker;
use dormouse_core::{BranchRef, Error, Result};
use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tracing::Instrument;

use crate::{Gateway, Guard, Tls};

/// After this much silence the kernel looks for a client, which would otherwise keep its place for ever.
const KEEPALIVE: Duration = Duration::from_secs(60);

/// Where the port finds passwords.
#[async_trait]
pub trait Accounts: Send + Sync + 'static {
    /// What opens `role` in a PostgreSQL branch. This must wake nothing.
    async fn find(&self, target: &BranchRef, role: &str) -> Result<Account>;

    /// Refuses a token that was found, and is good no more. Its client may have taken long to prove it.
    async fn confirm(&self, token: &str) -> Result<()>;

    /// Waits until a token that was found is good no more, and says why.
    async fn lapsed(&self, token: &str) -> Error;
}

/// The ways into one role of one branch. It has no `Debug`.
#[derive(Default)]
pub struct Account {
    /// The branch's id.
    pub branch_id: String,
    /// How often the branch's passwords have been rotated.
    pub rotations: u64,
    /// The role's password, if Dormouse made that.
    pub password: Option<String>,
    /// Or its hash as PostgreSQL keeps it, if it was set in SQL.
    pub hash: Option<String>,
    /// Its `VALID UNTIL` has passed, so it has neither.
    pub has_expired: bool,
    /// The tokens that may log in under the role's name.
    pub tokens: Vec<Token>,
}

/// A token, as a password. It has no `Debug`.
#[derive(Clone)]
pub struct Token {
    /// What the client must know.
    pub text: String,
    /// Whether its client may only read.
    pub read_only: bool,
    /// The role that its client gets.
    pub role: String,
}

/// Serves PostgreSQL's clients. Clones share everything.
#[derive(Clone)]
pub struct PostgresPort(Arc<Shared>);

struct Shared {
    accounts: Arc<dyn Accounts>,
    waker: Arc<dyn StreamWaker>,
    tls: Option<Tls>,
    key_cache: Arc<scram::KeyCache>,
    /// Where each connection's cancel requests go, by the key that its client was given. One that has no server has none.
    sessions: Mutex<HashMap<Vec<u8>, server::CancelTarget>>,
    pool: neon::Pool,
    closing: CancellationToken,
    connections: TaskTracker,
}

impl PostgresPort {
    /// Takes clients until the future is dropped. Those that it has taken stay connected.
    pub async fn serve(&self, listener: TcpListener) {
        loop {
            let (client, place) = crate::port::accept(&listener).await;
            self.0.connections.spawn(serve_connection(self.0.clone(), client, place));
        }
    }

    /// Refuses new clients, closes each connection once it is outside a transaction, and waits for the last.
    pub async fn drain(&self) {
        self.0.closing.cancel();
        self.0.connections.close();
        self.0.connections.wait().await;
    }
}

async fn serve_connection(port: Arc<Shared>, client: TcpStream, place: Place) {
    let is_local = client.peer_addr().is_ok_and(|peer| peer.ip().to_canonical().is_loopback());
    let keepalive = socket2::TcpKeepalive::new().with_time(KEEPALIVE).with_interval(KEEPALIVE / 6);
    // This fails only for a connection that is already gone.
    let _ = socket2::SockRef::from(&client).set_tcp_keepalive(&keepalive);
    let admitted = tokio::select! {
        biased;
        admitted = Box::pin(login::admit(&port, client, is_local)) => admitted,
        () = place.shed() => None,
    };
    if let Some(admitted) = admitted {
        serve_session(&port, admitted, Some(&place)).await;
    }
}

async fn serve_session(port: &Shared, admitted: login::Admitted, place: Option<&Place>) {
    // A session may have state, so it keeps its place even while it is idle.
    if let Some(Err(error)) = place.map(|place| place.begin_work(Some(&admitted.target.db))) {
        return admitted.client.close_with(&fatal("53300", error.message())).await;
    }
    let span = tracing::info_span!("connection", branch = %admitted.target);
    relay::run(port, admitted).instrument(span).await;
}

impl fmt::Debug for PostgresPort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PostgresPort").field("connections", &self.0.connections.len()).finish_non_exhaustive()
    }
}

/// How the `dormouse` crate makes a [`PostgresPort`]. It does not export this.
pub trait PostgresPortExt {
    /// With `tls`, clients beyond loopback must use it.
    fn new(accounts: Arc<dyn Accounts>, waker: Arc<dyn StreamWaker>, tls: Option<Tls>) -> Self;

    /// The routes of Neon's serverless driver, for the HTTP port of `gateway`. They check PostgreSQL's passwords, so
    /// `guard` checks only their origin and host.
    fn neon_router(&self, gateway: &Gateway, guard: &Guard) -> Router;
}

impl PostgresPortExt for PostgresPort {
    fn new(accounts: Arc<dyn Accounts>, waker: Arc<dyn StreamWaker>, tls: Option<Tls>) -> Self {
        Self(Arc::new(Shared {
            accounts,
            waker,
            tls: tls.map(Tls::for_postgres),
            pool: neon::Pool::default(),
            key_cache: Arc::new(scram::KeyCache::new()),
            sessions: Mutex::default(),
            closing: CancellationToken::new(),
            connections: TaskTracker::new(),
        }))
    }

    fn neon_router(&self, gateway: &Gateway, guard: &Guard) -> Router {
        guard.screen(neon::router(self.0.clone(), gateway))
    }
}
