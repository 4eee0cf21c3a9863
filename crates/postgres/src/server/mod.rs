//! Configuring, starting and stopping one `postgres`.
//!
//! | module | job |
//! |---|---|
//! | `config` | its `postgresql.conf` |
//! | `template` | the data directory that new databases copy |
//! | `setup` | the roles and rights that each database gets beyond `initdb` |
//! | `roles` | reads its roles, and replaces their passwords |
//! | `collations` | rebuilds its indexes where text sorts by other libraries |

pub(crate) mod collations;
mod config;
pub(crate) mod roles;
pub(crate) mod setup;
pub(crate) mod template;

use std::sync::Arc;
use std::time::Duration;

pub(crate) use config::client_capacity;
use dormouse_core::postgres::ADMIN;
use dormouse_core::{Error, ErrorCode, Result};
use dormouse_writer::{Profile, Progress};
use rustix::process::Signal;
use tokio::net::UnixStream;
use tokio::time::timeout;

use crate::Connection;
use crate::fill::PageMap;
use crate::machine::{Folder, GUARD, Installation, Machine, Process, Program, disk_failed, on_disk};

/// What an owner may create wherever it is installed, though PostgreSQL does not mark it as trusted.
const ALLOWED_EXTENSIONS: [&str; 2] = ["pg_stat_statements", "vector"];
/// The longest that a shutdown may take, and that the processes of a killed server get to end.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(120);
const KILL_TIMEOUT: Duration = Duration::from_secs(10);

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
pub(crate) enum CommitMode<'a> {
    /// It serves a branch, at this size, in a folder that may still be filling.
    Replicated(&'a Profile, &'a PageMap),
    Local,
}

impl Server {
    /// Returns once it takes connections. Replay is progress.
    pub async fn start(
        machine: &Machine,
        installation: &Installation,
        folder: Arc<Folder>,
        commits: CommitMode<'_>,
        progress: &Progress,
    ) -> Result<Self> {
        let settings = config::settings(machine, installation, &folder, commits);
        let destination = folder.clone();
        on_disk(move || {
            // Only the proxy reaches the socket, and the gateway has checked the password.
            let access = format!("local all all trust\nlocal replication {ADMIN} trust\n");
            destination.write("postgresql.conf", settings.as_bytes())?;
            destination.write("pg_hba.conf", access.as_bytes())?;
            destination.write("postgresql.auto.conf", b"")?;
            destination.write("pg_ident.conf", b"")
        })
        .await?;
        let extensions = machine.options.extensions.iter().map(String::as_str).chain(ALLOWED_EXTENSIONS);
        let extensions: String = extensions.map(|name| format!("/{name}.control/")).collect();
        let mut program = Program::new(&installation.bin.join("postgres"), &folder).preload(&GUARD)?;
        if let CommitMode::Replicated(_, map) = commits {
            program = program.file("DORMOUSE_PAGE_MAP", map.shared().try_clone().map_err(disk_failed)?);
        }
        let process = program.env("DORMOUSE_EXTENSIONS", &extensions).spawn().await?;
        let mut status = process.status.clone();
        while !status.borrow_and_update().is_ready {
            if status.changed().await.is_err() {
                return Err(process.failure("did not start"));
            }
            progress.report();
        }
        let Some(collations) = status.borrow().collations.clone() else {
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

    /// The superuser's connection, for what all databases share. While it is open, a `CREATE DATABASE` may wait.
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
        timeout(SHUTDOWN_TIMEOUT, self.process.finish())
            .await
            .map_err(|_| self.process.failure("did not stop"))?
    }

    pub async fn kill(&self) {
        self.process.signal(Signal::QUIT);
        let _ = timeout(KILL_TIMEOUT, self.process.finish()).await;
    }
}
