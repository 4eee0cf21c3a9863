//! The clients, which move money and write down what they are told.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use rand::RngExt;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::http::{Failure, Session, Via, column};
use crate::ledger::{ACCOUNTS, OPENING_BALANCE, Told, Transfer};
use crate::tally::Hit;
use crate::world::{Bank, HOSTS, World};

/// After this a client tries the other server. Its request stays open, since what a paused server
/// answers when it wakes is what matters most.
const IMPATIENCE: Duration = Duration::from_millis(400);
const MAX_OPEN_REQUESTS: usize = 16;
const MAX_THINK_MS: u64 = 60;
const LOOKS_FOR_A_COMMIT: usize = 4;

#[derive(Clone, Copy)]
enum Errand {
    Batch(Transfer),
    /// A request for each statement, and then this last one.
    Interactive(Transfer, &'static str),
    Read,
    /// Calls this function of PostgreSQL's for each session whose commit waits for the store.
    Interrupt(&'static str),
}

/// One client of one database. It runs until it is dropped.
pub async fn run(world: Arc<World>, number: usize) {
    let (mut rng, bank) = (world.rng("teller", number), number % world.banks.len());
    let (mut host, mut errands) = (number % HOSTS, JoinSet::new());
    loop {
        sleep(Duration::from_millis(rng.random_range(1..MAX_THINK_MS))).await;
        while errands.try_join_next().is_some() {}
        if world.quiet.load(Ordering::Relaxed) || errands.len() >= MAX_OPEN_REQUESTS {
            continue;
        }
        let [from, to] = [(); 2].map(|()| rng.random_range(0..ACCOUNTS));
        let transfer = Transfer { from, to, amount: rng.random_range(1..100) };
        let errand = match rng.random_range(0..20) {
            0..11 => Errand::Batch(transfer),
            11..16 => Errand::Interactive(transfer, "COMMIT"),
            16 => Errand::Interactive(transfer, "ROLLBACK"),
            17 if world.is_postgres() => {
                Errand::Interrupt(if rng.random() { "pg_cancel_backend" } else { "pg_terminate_backend" })
            }
            _ => Errand::Read,
        };
        let (world, (done, served)) = (world.clone(), tokio::sync::oneshot::channel());
        errands.spawn(async move { done.send(errand.run(Via(&world, host), &world.banks[bank]).await) });
        if timeout(IMPATIENCE, served).await != Ok(Ok(true)) {
            host = (host + 1) % HOSTS;
        }
    }
}

impl Errand {
    /// Says whether the server served it.
    async fn run(self, via: Via<'_>, bank: &Bank) -> bool {
        let (Via(world, host), target) = (via, format!("{}/main", bank.name));
        let transfer = match self {
            Self::Batch(transfer) | Self::Interactive(transfer, _) => transfer,
            Self::Read => return read(via, bank, &target).await.is_ok(),
            Self::Interrupt(function) => return interrupt(via, &target, function).await.is_ok(),
        };
        let id = bank.ledger.lock().begin(transfer);
        let Transfer { from, to, amount } = transfer;
        // One record in twenty is longer than a piece of WAL, so that kills and branches cut it in the middle.
        let long = "pg_logical_emit_message(true, '', repeat('x', CASE WHEN random() < 0.05 THEN 400000 ELSE 1 END))::text";
        let memo = world.dialect("randomblob(40)", long);
        let mut statements = vec![
            world.dialect("BEGIN IMMEDIATE", "BEGIN").to_owned(),
            format!("UPDATE accounts SET balance = balance - {amount} WHERE id = {from}"),
            format!("INSERT INTO transfers VALUES ({id}, {memo})"),
            format!("UPDATE accounts SET balance = balance + {amount} WHERE id = {to}"),
        ];
        let (hit, outcome) = if let Self::Interactive(_, end) = self {
            let hit = if end == "COMMIT" { Hit::Interactive } else { Hit::RolledBack };
            (hit, converse(via, &target, &statements, end).await)
        } else {
            statements.push("COMMIT".to_owned());
            if world.is_postgres() {
                statements = impatiently(statements, id);
            }
            (Hit::Batch, via.sql(&target, None, &statements).await.map(drop))
        };
        let told = match (hit, &outcome) {
            (Hit::RolledBack, _) | (_, Err(Failure::Down | Failure::Refused(_))) => Told::NotCommitted,
            (_, Err(Failure::Unknown(_) | Failure::Wrong(_))) => Told::Nothing,
            (_, Ok(())) => Told::Committed,
        };
        bank.ledger.lock().settle(id, told);
        world.hosts[host].acknowledged.fetch_add(u64::from(told == Told::Committed), Ordering::Relaxed);
        match &outcome {
            Ok(()) => world.tally.hit(hit),
            Err(Failure::Unknown(why)) => world.tally.add(format!("transfer: in doubt, {why}"), 1),
            Err(why) => world.tally.add(format!("transfer: refused, {why}"), 1),
        }
        outcome.is_ok()
    }
}

/// Some transactions ask PostgreSQL not to wait for the store, or to give that up. It must wait all the same.
fn impatiently(statements: Vec<String>, id: usize) -> Vec<String> {
    let timeout = format!("SET client_min_messages = error; SET statement_timeout = {}", 2 + id % 29);
    match id % 8 {
        0 => [vec!["SET synchronous_commit = off".to_owned()], statements].concat(),
        1 => [vec!["SET synchronous_commit = local".to_owned()], statements].concat(),
        2 => vec![timeout, format!("DO $$ BEGIN {}; END $$", statements[1..].join("; "))],
        3 => [vec![timeout], statements].concat(),
        _ => statements,
    }
}

async fn interrupt(via: Via<'_>, target: &str, function: &str) -> Result<(), Failure> {
    let sql = format!(
        "SELECT {function}(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep' AND usename = 'owner'"
    );
    for _ in 0..LOOKS_FOR_A_COMMIT {
        let signalled = column(&via.sql(target, None, &[&sql]).await?[0]).count();
        if signalled > 0 {
            via.0.tally.add(format!("work: {function} during a commit"), signalled as u64);
            break;
        }
    }
    Ok(())
}

async fn converse(via: Via<'_>, target: &str, statements: &[String], end: &str) -> Result<(), Failure> {
    let mut session = Session::default();
    for statement in statements {
        via.sql(target, Some(&mut session), &[statement]).await.map_err(|failure| match failure {
            Failure::Unknown(_) => Failure::Refused("given up before its COMMIT"),
            failure => failure,
        })?;
    }
    via.sql(target, Some(&mut session), &[end]).await.map(drop)
}

/// Looks at the newest transfers, which are the ones that may not be durable yet.
async fn read(via: Via<'_>, bank: &Bank, target: &str) -> Result<(), Failure> {
    let queries =
        ["SELECT sum(balance) FROM accounts", "SELECT id FROM transfers ORDER BY rowid DESC LIMIT 8"];
    let rows = via.sql(target, None, &queries).await?;
    let sum = column(&rows[0]).collect::<String>();
    if sum.parse() != Ok(ACCOUNTS as i64 * OPENING_BALANCE) {
        via.0.fail(format!("{target}: the accounts sum to {sum}"));
    }
    for id in column(&rows[1]) {
        if let Err(why) = bank.ledger.lock().see(id.parse().unwrap_or(usize::MAX)) {
            via.0.fail(format!("{target}: {why}"));
        }
    }
    via.0.tally.add("work: read", 1);
    Ok(())
}
