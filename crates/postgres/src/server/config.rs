//! A server's `postgresql.conf`.

use dormouse_core::postgres::ADMIN;
use dormouse_writer::Profile;

use super::CommitMode;
use crate::machine::{Folder, Installation, Machine};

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

/// What an operator's settings may not replace. The store is what makes a commit durable, so nothing local is synced.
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

/// The text of `postgresql.conf`. A later line beats an earlier one.
pub(super) fn settings(
    machine: &Machine,
    installation: &Installation,
    folder: &Folder,
    commits: CommitMode<'_>,
) -> String {
    let line = |name: &str, value: &str| {
        format!("{name} = '{}'\n", value.replace('\\', "\\\\").replace('\'', "''").replace('\n', " "))
    };
    let own = machine.options.settings.iter().map(|(name, value)| line(name, value)).collect::<String>();
    let socket = folder.path().display();
    let (standby, size) = match commits {
        CommitMode::Replicated(profile, _) => (ADMIN, sized(profile)),
        CommitMode::Local => ("", String::new()),
    };
    const LIBRARIES: &str = "shared_preload_libraries";
    let theirs = machine.options.settings.get(LIBRARIES).map(String::as_str).filter(|list| !list.is_empty());
    let ours = installation.has_statement_statistics.then_some("pg_stat_statements");
    let libraries = line(LIBRARIES, &Vec::from_iter(theirs.into_iter().chain(ours)).join(","));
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
pub(crate) fn client_capacity(machine: &Machine, profile: &Profile) -> usize {
    /// PostgreSQL keeps these for superusers.
    const RESERVED: u32 = 3;
    let of_host = || machine.options.settings.get("max_connections")?.parse().ok();
    profile.max_connections.or_else(of_host).unwrap_or(100).saturating_sub(RESERVED) as usize
}
