//! The clients, which move money and record the outcome of each transfer.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use rand::RngExt;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::coverage::Event;
use crate::http::{Failure, ServerClient, Session, column};
use crate::ledger::{ACCOUNTS, OPENING_BALANCE, Outcome, Transfer};
use crate::world::{Bank, HOSTS, World};

/// After this a client tries the other server. Its request stays open, since what a paused server
/// answers when it wakes is what matters most.
const FAILOVER_AFTER: Duration = Duration::from_millis(400);
const MAX_OPEN_REQUESTS: usize = 16;
const MAX_THINK_MS: u64 = 60;
const INTERRUPT_ATTEMPTS: usize = 4;

/// Work that cuts, replaces or copies PostgreSQL's files, whose pages may not have come yet. None changes the ballast.
const REWRITES: [(&str, &[&str]); 4] = [
    ("VACUUM FULL", &["VACUUM FULL ballast"]),
    (
        "a truncating VACUUM",
        &[
            "INSERT INTO ballast SELECT -i, repeat('x', 900) FROM generate_series(1, 400) i ON CONFLICT DO NOTHING",
            "DELETE FROM ballast WHERE id < 0",
            "VACUUM ballast",
        ],
    ),
    ("TRUNCATE", &["TRUNCATE scratch; INSERT INTO scratch TABLE ballast"]),
    ("CREATE DATABASE", &["DROP DATABASE IF EXISTS copy", "CREATE DATABASE copy TEMPLATE template0"]),
];

#[derive(Clone, Copy)]
enum Operation {
    Batch(Transfer),
    /// A batch that also writes 9 MB or more, which is too much for the log.
    Large(Transfer),
    /// A request for each statement, and then this last one.
    Interactive(Transfer, &'static str),
    Read,
    /// Calls this function of PostgreSQL's for each session whose commit waits for the store.
    Interrupt(&'static str),
    /// One of [`REWRITES`].
    Rewrite(usize),
}

/// One client of one database. It runs until it is dropped.
pub async fn run(world: Arc<World>, number: usize) {
    let mut rng = world.rng("teller", number);
    let bank = number % world.banks.len();
    let mut host = number % HOSTS;
    let mut operations = JoinSet::new();
    loop {
        sleep(Duration::from_millis(rng.random_range(1..MAX_THINK_MS))).await;
        while operations.try_join_next().is_some() {}
        if world.clients_paused.load(Ordering::Relaxed) || operations.len() >= MAX_OPEN_REQUESTS {
            continue;
        }
        let from = rng.random_range(0..ACCOUNTS);
        let to = rng.random_range(0..ACCOUNTS);
        let transfer = Transfer { from, to, amount: rng.random_range(1..100) };
        let operation = match rng.random_range(0..20) {
            0 if rng.random_ratio(1, 8) => Operation::Large(transfer),
            0..11 => Operation::Batch(transfer),
            11..16 => Operation::Interactive(transfer, "COMMIT"),
            16 => Operation::Interactive(transfer, "ROLLBACK"),
            17 if world.is_postgres() => {
                Operation::Interrupt(if rng.random() { "pg_cancel_backend" } else { "pg_terminate_backend" })
            }
            18 if world.is_postgres() && rng.random_ratio(1, 3) => {
                Operation::Rewrite(rng.random_range(0..REWRITES.len()))
            }
            _ => Operation::Read,
        };
        let world = world.clone();
        let (done, served) = tokio::sync::oneshot::channel();
        operations.spawn(async move {
            let was_served = operation.run(ServerClient { world: &world, host }, &world.banks[bank]).await;
            // The client may have moved on to the other server.
            let _ = done.send(was_served);
        });
        if timeout(FAILOVER_AFTER, served).await != Ok(Ok(true)) {
            host = (host + 1) % HOSTS;
        }
    }
}

impl Operation {
    /// Says whether the server served it.
    async fn run(self, server: ServerClient<'_>, bank: &Bank) -> bool {
        let ServerClient { world, host } = server;
        let target = format!("{}/main", bank.name);
        let transfer = match self {
            Self::Batch(transfer) | Self::Large(transfer) | Self::Interactive(transfer, _) => transfer,
            Self::Read => return read(server, bank, &target).await.is_ok(),
            Self::Interrupt(function) => return interrupt(server, &target, function).await.is_ok(),
            Self::Rewrite(number) => return rewrite(server, &target, number).await.is_ok(),
        };
        let id = bank.ledger.lock().begin(transfer);
        let Transfer { from, to, amount } = transfer;
        // One record in twenty is longer than a piece of WAL, so that kills and branches cut it in the middle.
        let long = "pg_logical_emit_message(true, '', repeat('x', CASE WHEN random() < 0.05 THEN 400000 ELSE 1 END))::text";
        let is_large = matches!(self, Self::Large(_));
        let memo = if is_large {
            world.dialect("'large'", "pg_logical_emit_message(true, '', repeat('x', 10000000))::text")
        } else {
            world.dialect("randomblob(40)", long)
        };
        let mut statements = vec![
            world.dialect("BEGIN IMMEDIATE", "BEGIN").to_owned(),
            format!("UPDATE accounts SET balance = balance - {amount} WHERE id = {from}"),
            format!("INSERT INTO transfers VALUES ({id}, {memo})"),
            format!("UPDATE accounts SET balance = balance + {amount} WHERE id = {to}"),
        ];
        if is_large && !world.is_postgres() {
            statements.push(format!(
                "INSERT OR REPLACE INTO large
                 SELECT key, replace(printf('%.*c', 1000, 'x'), 'x', printf('%1000d', {id})), {id}
                 FROM json_each('[0, 0, 0, 0, 0, 0, 0, 0, 0]')"
            ));
        }
        let (event, result) = if let Self::Interactive(_, end) = self {
            let event = if end == "COMMIT" { Event::Interactive } else { Event::RolledBack };
            (event, run_interactive(server, &target, &statements, end).await)
        } else {
            statements.push("COMMIT".to_owned());
            if world.is_postgres() {
                statements = with_weaker_durability(statements, id);
            }
            (Event::Batch, server.sql(&target, None, &statements).await.map(drop))
        };
        let outcome = match (event, &result) {
            (Event::RolledBack, _) | (_, Err(Failure::Down | Failure::Refused(_))) => Outcome::NotCommitted,
            (_, Err(Failure::Unknown(_) | Failure::Unexpected(_))) => Outcome::Unknown,
            (_, Ok(())) => Outcome::Committed,
        };
        bank.ledger.lock().set_outcome(id, outcome);
        if outcome == Outcome::Committed {
            world.hosts[host].acknowledged.fetch_add(1, Ordering::Relaxed);
        }
        if is_large {
            world.coverage.add(format!("large transfer: {outcome:?}"), 1);
        }
        match &result {
            Ok(()) => world.coverage.record(event),
            Err(Failure::Unknown(why)) => world.coverage.add(format!("transfer: in doubt, {why}"), 1),
            Err(why) => world.coverage.add(format!("transfer: refused, {why}"), 1),
        }
        result.is_ok()
    }
}

/// Some transactions ask PostgreSQL not to wait for the store, or to give that up. It must wait all the same.
fn with_weaker_durability(statements: Vec<String>, id: usize) -> Vec<String> {
    let timeout = format!("SET client_min_messages = error; SET statement_timeout = {}", 2 + id % 29);
    match id % 8 {
        0 => [vec!["SET synchronous_commit = off".to_owned()], statements].concat(),
        1 => [vec!["SET synchronous_commit = local".to_owned()], statements].concat(),
        2 => vec![timeout, format!("DO $$ BEGIN {}; END $$", statements[1..].join("; "))],
        3 => [vec![timeout], statements].concat(),
        _ => statements,
    }
}

async fn interrupt(server: ServerClient<'_>, target: &str, function: &str) -> Result<(), Failure> {
    let sql = format!(
        "SELECT {function}(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep' AND usename = 'owner'"
    );
    for _ in 0..INTERRUPT_ATTEMPTS {
        let signalled = column(&server.sql(target, None, &[&sql]).await?[0]).count();
        if signalled > 0 {
            server.world.coverage.add(format!("work: {function} during a commit"), signalled as u64);
            break;
        }
    }
    Ok(())
}

async fn rewrite(server: ServerClient<'_>, target: &str, number: usize) -> Result<(), Failure> {
    let (name, statements) = REWRITES[number];
    // Two at once would meet each other's errors. The lock lasts as long as the session does.
    let statements = [&["SELECT pg_advisory_lock(1)"], statements].concat();
    server.sql(target, None, &statements).await?;
    server.world.coverage.add(format!("work: {name}"), 1);
    Ok(())
}

async fn run_interactive(
    server: ServerClient<'_>,
    target: &str,
    statements: &[String],
    end: &str,
) -> Result<(), Failure> {
    let mut session = Session::default();
    for statement in statements {
        server.sql(target, Some(&mut session), &[statement]).await.map_err(|failure| match failure {
            Failure::Unknown(_) => Failure::Refused("given up before its COMMIT"),
            failure => failure,
        })?;
    }
    server.sql(target, Some(&mut session), &[end]).await.map(drop)
}

/// Looks at the newest transfers, which are the ones that may not be durable yet.
async fn read(server: ServerClient<'_>, bank: &Bank, target: &str) -> Result<(), Failure> {
    let queries =
        ["SELECT sum(balance) FROM accounts", "SELECT id FROM transfers ORDER BY rowid DESC LIMIT 8"];
    let rows = server.sql(target, None, &queries).await?;
    let sum = column(&rows[0]).collect::<String>();
    if sum.parse() != Ok(ACCOUNTS as i64 * OPENING_BALANCE) {
        server.world.fail(format!("{target}: the accounts sum to {sum}"));
    }
    for id in column(&rows[1]) {
        if let Err(why) = bank.ledger.lock().mark_seen(id.parse().unwrap_or(usize::MAX)) {
            server.world.fail(format!("{target}: {why}"));
        }
    }
    server.world.coverage.add("work: read", 1);
    Ok(())
}
