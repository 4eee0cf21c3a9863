//! Configuring, starting and stopping one `postgres`.

use std::sync::Arc;
use std::time::Duration;

use dormouse_wire::postgres::ADMIN;
use dormouse_wire::{Error, ErrorCode, Result};
use dormouse_writer::{Profile, Progress};
use rustix::process::Signal;
use tokio::net::UnixStream;
use tokio::time::timeout;

use crate::Connection;
use crate::host::{Folder, GUARD, Host, Installation, Process, Program, on_disk};

/// What an owner may create wherever it is installed, though PostgreSQL does not mark it as trusted.
const ALLOWED_EXTENSIONS: [&str; 2] = ["pg_stat_statements", "vector"];
/// The longest that a shutdown may take, and that the processes of a killed server get to end.
const SHUTDOWN_TIME: Duration = Duration::from_secs(120);
const KILL_TIME: Duration = Duration::from_secs(10);

/// What an operator's settings may replace.
const DEFAULTS: &str = "
shared_buffers = 32MB
max_connections = 100
max_wal_size = 256MB
timezone = UTC
log_timezone = UTC
default_text_search_config = 'pg_catalog.english'
log_min_messages = log
log_checkpoints = off
autovacuum_naptime = 10s
client_connection_check_interval = 10s
wal_init_zero = off
huge_pages = off
pg_stat_statements.save = off
pg_stat_statements.track_utility = off
";

/// What they may not. The store is what makes a commit durable, so nothing local is synced.
const FIXED: &str = "
listen_addresses = ''
port = 5432
fsync = off
full_page_writes = on
wal_level = replica
wal_recycle = off
wal_keep_size = 16MB
max_slot_wal_keep_size = -1
max_wal_senders = 4
max_replication_slots = 2
wal_sender_timeout = 0
max_prepared_transactions = 0
archive_mode = off
synchronous_commit = on
restart_after_crash = off
lc_messages = C
logging_collector = off
log_destination = stderr
log_line_prefix = ''
log_startup_progress_interval = 250ms
";

/// What keeps a session of our own clear of the settings that an owner has given a database or a role.
const OWN_SESSION: &str = "-c role=none -c default_transaction_read_only=off -c statement_timeout=0 \
    -c lock_timeout=0 -c idle_session_timeout=0 -c idle_in_transaction_session_timeout=0 -c local_preload_libraries= \
    -c client_encoding=UTF8 -c exit_on_error=off";
/// For the superuser, a name must also never stand for a function of the owner's.
pub(crate) const ADMIN_SESSION: &str = "-c search_path=pg_catalog,pg_temp -c standard_conforming_strings=on \
    -c default_transaction_isolation=read\\ committed -c pg_stat_statements.track=none -c timezone=UTC -c datestyle=ISO";

/// Dropping it ends the server at once.
pub(crate) struct Server {
    pub folder: Arc<Folder>,
    pub process: Process,
    pub major: u32,
    /// The versions of the libraries by which it sorts text.
    pub collations: String,
}

/// Whether a server's commits wait for a standby.
#[derive(Clone, Copy)]
pub(crate) enum Commits<'a> {
    /// It serves a branch, at this size.
    Replicated(&'a Profile),
    Local,
}

impl Server {
    /// Returns once it takes connections. Replay is progress.
    pub async fn start(
        (host, installation): (&Host, &Installation),
        folder: Arc<Folder>,
        commits: Commits<'_>,
        progress: &Progress,
    ) -> Result<Self> {
        let (settings, place) = (settings(host, installation, &folder, commits), folder.clone());
        on_disk(move || {
            // Only the proxy reaches the socket, and the gateway has checked the password.
            let access = format!("local all all trust\nlocal replication {ADMIN} trust\n");
            place.write("postgresql.conf", settings.as_bytes())?;
            place.write("pg_hba.conf", access.as_bytes())?;
            place.write("postgresql.auto.conf", b"")?;
            place.write("pg_ident.conf", b"")
        })
        .await?;
        let extensions = host.options.extensions.iter().map(String::as_str).chain(ALLOWED_EXTENSIONS);
        let extensions: String = extensions.map(|name| format!("/{name}.control/")).collect();
        let program = Program::new(&installation.bin.join("postgres"), &folder).preload(&GUARD)?;
        let process = program.env("DORMOUSE_EXTENSIONS", &extensions).spawn().await?;
        let mut news = process.news.clone();
        while !news.borrow_and_update().is_ready {
            if news.changed().await.is_err() {
                return Err(process.failure("did not start"));
            }
            progress.report();
        }
        let Some(collations) = news.borrow().collations.clone() else {
            let message = format!(
                "{} did not load the library that keeps its commits durable; use a stock build that is \
                 dynamically linked, for this CPU and C library",
                installation.bin.join("postgres").display()
            );
            return Err(Error::new(ErrorCode::Unsupported, message));
        };
        Ok(Self { folder, process, major: installation.major, collations })
    }

    pub async fn socket(&self) -> Result<UnixStream> {
        UnixStream::connect(self.folder.path().join(".s.PGSQL.5432")).await.map_err(|cause| {
            Error::new(ErrorCode::Stopped, format!("postgres takes no connections ({cause}); try again"))
        })
    }

    pub async fn connect(&self, parameters: &[(&str, &str)]) -> Result<Connection> {
        Connection::open(Box::new(self.socket().await?), parameters, "").await
    }

    /// The `options` of a session of our own.
    pub fn own_session(&self) -> String {
        let newer = if self.major >= 17 { "-c transaction_timeout=0" } else { "" };
        format!("{OWN_SESSION} {newer}")
    }

    /// The superuser's connection to a database.
    pub async fn admin_in(&self, database: &str) -> Result<Connection> {
        let options = format!("{} {ADMIN_SESSION}", self.own_session());
        self.connect(&[("user", ADMIN), ("database", database), ("options", &options)]).await
    }

    /// The same, for what all databases share. While it is open, a `CREATE DATABASE` may wait.
    pub async fn admin(&self) -> Result<Connection> {
        self.admin_in("template1").await
    }

    /// A connection to no database, for the commands of replication.
    pub async fn replicate(&self) -> Result<Connection> {
        let more = [("application_name", ADMIN), ("idle_session_timeout", "0")];
        self.connect(&[[("user", ADMIN), ("replication", "true")], more].concat()).await
    }

    /// Rolls back what is open, writes a checkpoint, and waits for the standby to have it.
    pub async fn shut_down(&self) -> Result<()> {
        self.process.signal(Signal::INT);
        timeout(SHUTDOWN_TIME, self.process.finish())
            .await
            .map_err(|_| self.process.failure("did not stop"))?
    }

    pub async fn kill(&self) {
        self.process.signal(Signal::QUIT);
        let _ = timeout(KILL_TIME, self.process.finish()).await;
    }
}

/// A later line beats an earlier one.
fn settings(host: &Host, installation: &Installation, folder: &Folder, commits: Commits<'_>) -> String {
    let line = |(name, value): (&String, &String)| {
        format!("{name} = '{}'\n", value.replace('\\', "\\\\").replace('\'', "''").replace('\n', " "))
    };
    let (own, socket) = (host.options.settings.iter().map(line).collect::<String>(), folder.path().display());
    let (standby, size) = match commits {
        Commits::Replicated(profile) => (ADMIN, sized(profile)),
        Commits::Local => ("", String::new()),
    };
    const LIBRARIES: &str = "shared_preload_libraries";
    let theirs = host.options.settings.get(LIBRARIES).map(String::as_str).filter(|list| !list.is_empty());
    let ours = installation.has_statement_statistics.then_some("pg_stat_statements");
    let libraries = line((&LIBRARIES.to_owned(), &Vec::from_iter(theirs.into_iter().chain(ours)).join(",")));
    format!(
        "{DEFAULTS}{own}{libraries}{size}{FIXED}unix_socket_directories = '{socket}'\nsynchronous_standby_names = '{standby}'\n"
    )
}

fn sized(profile: &Profile) -> String {
    let memory = |name, bytes: Option<u64>| bytes.map(|bytes| format!("{name} = {}kB\n", bytes >> 10));
    let connections = profile.max_connections.map(|most| format!("max_connections = {most}\n"));
    let lines =
        [memory("shared_buffers", profile.shared_buffers), memory("work_mem", profile.work_mem), connections];
    lines.into_iter().flatten().collect()
}

/// How many clients a server with this profile takes.
pub(crate) fn room(host: &Host, profile: &Profile) -> usize {
    /// PostgreSQL keeps these for superusers.
    const RESERVED: u32 = 3;
    let of_host = || host.options.settings.get("max_connections")?.parse().ok();
    profile.max_connections.or_else(of_host).unwrap_or(100).saturating_sub(RESERVED) as usize
}
