//! Setting the databases up, and comparing them and their branches with the ledger.

use std::collections::VecDeque;
use std::str::FromStr;
use std::time::Duration;

use reqwest::Method;
use serde_json::{Value, json};

use crate::Result;
use crate::coverage::Event;
use crate::http::{Failure, ServerClient, column};
use crate::ledger::{ACCOUNTS, DatabaseState, OPENING_BALANCE};
use crate::world::{Bank, HOSTS, World, retry};

/// Rows that only audits read. They make a database larger than what a wake fetches, so that reads go
/// through the disk cache. Each has its content twice, so that damage shows.
const BALLAST_ROWS: usize = 2000;
/// Counts the rows of `large` that are not as the last large transfer left them, and those that it should have left.
const TORN_LARGE_COMMITS: &str = "
    WITH last(id) AS (SELECT id FROM transfers WHERE memo = 'large' ORDER BY rowid DESC LIMIT 1)
    SELECT (SELECT 9 * count(*) FROM last) + (SELECT count(*) FROM large) - 2 * count(*) FROM large, last
    WHERE transfer = last.id AND filler = replace(printf('%.*c', 1000, 'x'), 'x', printf('%1000d', last.id))";
/// How many branches are kept, so that each outlives some GC of its parent.
const KEPT_BRANCHES: usize = 4;
const BETWEEN_AUDITS: Duration = Duration::from_millis(500);

/// Sends a request that is safe to repeat to each server in turn, until one serves it.
async fn on_any_server<T>(
    world: &World,
    what: &str,
    request: impl AsyncFn(ServerClient<'_>) -> Result<T, Failure>,
) -> Result<T> {
    let mut host = 0;
    retry(what, async || {
        host = (host + 1) % HOSTS;
        Ok(request(ServerClient { world, host }).await?)
    })
    .await
}

pub async fn open(world: &World, bank: &Bank) -> Result {
    let new =
        json!({"name": bank.name, "engine": world.dialect("sqlite", "postgres"), "if_not_exists": true});
    on_any_server(world, "creating a database", async |server| {
        server.control(Method::POST, "", new.clone()).await
    })
    .await?;
    let count = |to| format!("WITH RECURSIVE n(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n LIMIT {to})");
    let schema = [
        "BEGIN IMMEDIATE",
        "CREATE TABLE IF NOT EXISTS accounts (id INTEGER PRIMARY KEY, balance INTEGER)",
        "CREATE TABLE IF NOT EXISTS transfers (id INTEGER, memo BLOB)",
        "CREATE INDEX IF NOT EXISTS transfers_by_id ON transfers (id)",
        "CREATE TABLE IF NOT EXISTS ballast (id INTEGER PRIMARY KEY, a BLOB, b BLOB)",
        "CREATE TABLE IF NOT EXISTS large (part INTEGER PRIMARY KEY, filler TEXT, transfer INTEGER)",
        &format!("{} INSERT OR IGNORE INTO accounts SELECT i, {OPENING_BALANCE} FROM n", count(ACCOUNTS)),
        &format!(
            "{} INSERT OR IGNORE INTO ballast SELECT i, randomblob(900), NULL FROM n",
            count(BALLAST_ROWS)
        ),
        "UPDATE ballast SET b = a",
        "COMMIT",
    ];
    let in_postgres = format!(
        "CREATE TABLE IF NOT EXISTS accounts (id int PRIMARY KEY, balance bigint);
         CREATE TABLE IF NOT EXISTS transfers (id int, memo text, rowid serial PRIMARY KEY);
         CREATE TABLE IF NOT EXISTS ballast (id int PRIMARY KEY, a text, b text);
         CREATE TABLE IF NOT EXISTS scratch (LIKE ballast INCLUDING ALL);
         INSERT INTO accounts SELECT i - 1, {OPENING_BALANCE} FROM generate_series(1, {ACCOUNTS}) i ON CONFLICT DO NOTHING;
         INSERT INTO ballast SELECT i, md5(i::text), md5(i::text) FROM generate_series(1, {BALLAST_ROWS}) i ON CONFLICT DO NOTHING"
    );
    let schema = if world.is_postgres() { &[in_postgres.as_str()][..] } else { &schema };
    let target = format!("{}/main", bank.name);
    on_any_server(world, "filling a database", async |server| server.sql(&target, None, schema).await)
        .await
        .map(drop)
}

async fn read_state(world: &World, target: &str) -> Result<DatabaseState> {
    let queries = [
        world.dialect("BEGIN", "BEGIN ISOLATION LEVEL REPEATABLE READ"),
        "SELECT string_agg(CAST(balance AS text), ',' ORDER BY id) FROM accounts",
        "SELECT string_agg(CAST(id AS text), ',' ORDER BY rowid) FROM transfers",
        "SELECT count(*) FROM ballast WHERE a = b",
        world.dialect("PRAGMA integrity_check", "SELECT 1"),
        world.dialect(TORN_LARGE_COMMITS, "SELECT 0"),
        "COMMIT",
    ];
    let what = format!("reading {target}");
    let rows = on_any_server(world, &what, async |server| server.sql(target, None, &queries).await).await?;
    let integrity = column(&rows[4]).collect::<Vec<_>>();
    if world.is_postgres() {
        on_any_server(world, "pg_amcheck", async |server| server.amcheck(target).await).await?;
    } else if integrity != ["ok"] {
        return Err(format!("{target}: integrity_check says {integrity:?}"));
    }
    if numbers::<usize>(&rows[3])? != [BALLAST_ROWS] {
        return Err(format!("{target}: rows that nobody wrote to have changed"));
    }
    if numbers::<usize>(&rows[5])? != [0] {
        return Err(format!("{target}: a large commit is there in part"));
    }
    Ok(DatabaseState { balances: numbers(&rows[1])?, transfers: numbers(&rows[2])? })
}

fn numbers<T: FromStr>(rows: &Value) -> Result<Vec<T>> {
    let texts = column(rows).flat_map(|list| list.split_terminator(','));
    texts.map(|text| text.parse().map_err(|_| format!("{text:?} is where a number should be"))).collect()
}

/// Reads all of a branch, which must have each of the `required` transfers.
async fn reconcile(world: &World, bank: &Bank, branch: &str, required: &[usize]) -> Result<DatabaseState> {
    let target = format!("{}/{branch}", bank.name);
    let state = read_state(world, &target).await?;
    bank.ledger.lock().reconcile(required, &state).map_err(|why| format!("{target}: {why}"))?;
    Ok(state)
}

/// Audits `main`, and has `dormouse check` read the store with no proxy in between.
pub async fn database(world: &World, bank: &Bank) -> Result {
    let required = bank.ledger.lock().required();
    reconcile(world, bank, "main", &required).await?;
    world.coverage.record(Event::Audited);

    let mut check = world.command(&world.options.binary, world.options.s3);
    let output = check.args(["check", &bank.name, "--store", &world.options.store]).output().await;
    let output = output.map_err(|error| format!("cannot run dormouse check: {error}"))?;
    if !output.status.success() {
        return Err(format!(
            "dormouse check: {}",
            String::from_utf8_lossy(&[output.stdout, output.stderr].concat())
        ));
    }
    world.coverage.record(Event::Checked);
    Ok(())
}

/// A branch that nobody writes to, and what it had when it was made.
struct KeptBranch<'a> {
    bank: &'a Bank,
    name: String,
    state: DatabaseState,
}

/// Takes branches, collects garbage and audits, one database after another, beside the faults.
#[derive(Default)]
pub struct Auditor<'a> {
    kept: VecDeque<KeptBranch<'a>>,
    audits: usize,
}

impl<'a> Auditor<'a> {
    pub async fn audit_next(&mut self, world: &'a World) -> Result {
        let bank = &world.banks[self.audits % world.banks.len()];
        let name = format!("copy{}", self.audits);
        self.audits += 1;

        let required = bank.ledger.lock().required();
        let path = format!("/{}/branches", bank.name);
        let new = json!({"name": name, "if_not_exists": true});
        on_any_server(world, "branching", async |server| {
            server.control(Method::POST, &path, new.clone()).await
        })
        .await?;
        world.coverage.record(Event::Branched);
        let state = reconcile(world, bank, &name, &required).await?;
        self.kept.push_back(KeptBranch { bank, name, state });

        let path = format!("/{}/gc", bank.name);
        let gc =
            on_any_server(world, "GC", async |server| server.control(Method::POST, &path, Value::Null).await)
                .await?;
        if gc["freed_bytes"].as_u64() > Some(0) {
            world.coverage.record(Event::Collected);
        }
        database(world, bank).await?;
        self.verify_and_delete(world, KEPT_BRANCHES).await?;
        tokio::time::sleep(BETWEEN_AUDITS).await;
        Ok(())
    }

    /// Sees that the oldest branches are as they were, and deletes them, until only `keep` are left.
    pub async fn verify_and_delete(&mut self, world: &World, keep: usize) -> Result {
        for KeptBranch { bank, name, state } in self.kept.drain(..self.kept.len().saturating_sub(keep)) {
            if reconcile(world, bank, &name, &[]).await? != state {
                return Err(format!("{}/{name} has changed, and nobody wrote to it", bank.name));
            }
            world.coverage.add("work: branch audited again, and deleted", 1);
            let path = format!("/{}/branches/{name}?if_exists=true", bank.name);
            on_any_server(world, "deleting", async |server| {
                server.control(Method::DELETE, &path, Value::Null).await
            })
            .await?;
        }
        Ok(())
    }
}
