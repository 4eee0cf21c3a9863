//! Unlogged tables in a copy of a running branch.
//!
//! Their rows are in no WAL, and recovery empties each relation that has an init fork. So for a copy the writer
//! keeps writes off those tables, and takes a snapshot whose head lists their init forks. A wake from such a state
//! hides those from recovery. The list is cleared before writes go on.

use std::collections::BTreeSet;
use std::fs;
use std::sync::Arc;
use std::time::Duration;

use dormouse_core::{Error, ErrorCode, Result};
use tokio::time::Instant;

use crate::Connection;
use crate::machine::{Folder, on_disk};
use crate::server::Server;

/// How long transactions that write those tables get to end.
const LOCK_TIMEOUT: Duration = Duration::from_secs(10);
const LOCK_NOT_AVAILABLE: &str = "55P03";

const TABLES: &str =
    "SELECT oid::regclass FROM pg_class WHERE relpersistence = 'u' AND relkind = 'r' ORDER BY oid";
const INIT_FORKS: &str =
    "SELECT pg_relation_filepath(oid) || '_init' FROM pg_class WHERE relpersistence = 'u'";

/// Nobody writes the unlogged tables until this is dropped, and their files have all their rows.
#[derive(Default)]
pub(crate) struct Locks {
    sessions: Vec<Connection>,
    pub init_forks: Vec<String>,
}

/// The OIDs of the databases that have an unlogged relation.
pub(crate) async fn databases(server: &Server) -> Result<BTreeSet<u32>> {
    let folder = server.folder.clone();
    on_disk(move || {
        let mut found = BTreeSet::new();
        for database in fs::read_dir(folder.path().join("base"))?.flatten() {
            // One that is being dropped has none.
            let mut files = fs::read_dir(database.path()).into_iter().flatten().flatten();
            if files.any(|file| file.file_name().as_encoded_bytes().ends_with(b"_init")) {
                found.extend(database.file_name().to_str().and_then(|name| name.parse::<u32>().ok()));
            }
        }
        Ok(found)
    })
    .await
}

pub(crate) async fn lock(server: &Server) -> Result<Locks> {
    let oids = Vec::from_iter(databases(server).await?.iter().map(u32::to_string)).join(",");
    let names =
        format!("SELECT datname FROM pg_database WHERE oid = ANY ('{{{oids}}}') AND datconnlimit <> -2");
    let names = server.admin().await?.column(&names).await?;
    let mut locks = Locks::default();
    let deadline = Instant::now() + LOCK_TIMEOUT;
    for name in names {
        let mut admin = crate::server::setup::connect_as_admin(server, &name).await?;
        let init_forks = loop {
            match try_lock(&mut admin).await {
                Ok(Some(init_forks)) => break init_forks,
                Err(error) if error.sql_code() != Some(LOCK_NOT_AVAILABLE) => return Err(error),
                _ if Instant::now() < deadline => {
                    admin.query("ROLLBACK").await?;
                }
                _ => {
                    let message =
                        "a transaction has kept an unlogged table busy for 10s; try again once it has ended";
                    return Err(Error::new(ErrorCode::Unavailable, message));
                }
            }
        };
        // For the superuser, the guard has this write the database's unlogged pages too.
        admin.query("CHECKPOINT").await?;
        locks.init_forks.extend(init_forks);
        locks.sessions.push(admin);
    }
    Ok(locks)
}

/// Gives the init forks of what it has locked, or none if a table came or went meanwhile.
async fn try_lock(admin: &mut Connection) -> Result<Option<Vec<String>>> {
    // Under `deadlock_timeout`, so that in a deadlock this session fails, and not a client's.
    admin.query("BEGIN; SET LOCAL lock_timeout = '500ms'").await?;
    let tables = admin.column(TABLES).await?;
    if !tables.is_empty() {
        // A weaker mode would let `CREATE INDEX` through.
        let lock = format!("LOCK ONLY {} IN SHARE ROW EXCLUSIVE MODE", tables.join(", ONLY "));
        match admin.query(&lock).await {
            Err(error) if error.sql_code() == Some("42P01") => return Ok(None),
            Err(error) => return Err(error),
            Ok(_) => {}
        }
    }
    let init_forks = admin.column(INIT_FORKS).await?;
    Ok((admin.column(TABLES).await? == tables).then_some(init_forks))
}

/// Starts a server with `start`, whose recovery leaves the relations of these init forks as they are.
pub(crate) async fn start_preserving(
    folder: &Arc<Folder>,
    init_forks: &[String],
    start: impl Future<Output = Result<Server>>,
) -> Result<Server> {
    if init_forks.is_empty() {
        return start.await;
    }
    let rename_all = |from: &'static str, to: &'static str| {
        let folder = folder.clone();
        let init_forks = init_forks.to_vec();
        on_disk(move || {
            let path = |fork: &String, end| folder.path().join(format!("{fork}{end}"));
            // A sequence is not locked, and may have been dropped.
            let mut present = init_forks.iter().filter(|fork| path(fork, from).exists());
            present.try_for_each(|fork| fs::rename(path(fork, from), path(fork, to)))
        })
    };
    rename_all("", "_hidden").await?;
    let server = start.await?;
    rename_all("_hidden", "").await?;
    Ok(server)
}
