//! Small reads that run on the caller's thread. A hop to a blocking thread and back takes ten times as
//! long as a read by key.
//!
//! A runtime's thread also sends heartbeats, so nothing may keep it long. A query qualifies only if it is
//! prepared already and its program has nothing but plain steps. It is given up, and runs again on a
//! blocking thread, at its first uncached page or large value, or after a few thousand steps.

use dormouse_core::sql::text::only_statement;
use dormouse_core::sql::{Operation, Outcome, SessionState, TransactionState};
use rusqlite::limits::Limit;

use super::gather::ResultLimit;
use super::reply_gate::{CommitDependencies, PendingResults, ResultDependencies};
use super::rows::{self, Query};
use crate::branch::Branch;
use crate::connection::Connection;
use crate::connection::allocator::Scope;
use crate::connection::authorizer::Mode;
use crate::vfs::Access;

/// As many as rusqlite keeps prepared.
const MAX_QUERIES: usize = 16;
/// How many times a query runs before its program is looked at.
const RUNS_BEFORE_CHECK: u32 = 8;
/// How many times a query that did not qualify runs before its program is looked at again.
const RUNS_BEFORE_RECHECK: u32 = 256;
const MAX_VALUE_BYTES: i32 = 16 << 10;
const MAX_RESULT_BYTES: usize = 256 << 10;

/// The steps that call no function, sort nothing, make no table and write nothing.
const PLAIN_STEPS: &str = "Add AddImm Affinity And BeginSubrtn Close Column Copy DecrJumpZero DeferredSeek Eq Found Ge \
    Goto Gt Halt IdxGE IdxGT IdxLE IdxLT IdxRowid If IfNot IfNullRow IfPos Init Int64 Integer IsNull Last Le Lt \
    MustBeInt Ne Next Noop Not NotExists NotFound NotNull Null NullRow OffsetLimit Once OpenRead Or Prev Real \
    RealAffinity ResultRow Return Rewind Rowid SCopy SeekGE SeekGT SeekLE SeekLT SeekRowid String8 Subtract \
    Transaction Variable";

/// What one connection knows of the queries that it has run lately, the latest last.
#[derive(Default)]
pub(crate) struct RecentQueries(Vec<RecentQuery>);

struct RecentQuery {
    sql: Box<str>,
    runs_to_go: u32,
    /// The [count of prepared queries](crate::connection::guard::Guard::prepared) at which it qualified. Once that
    /// count has risen, its program may have changed with the schema.
    qualified_at: Option<u64>,
}

/// Notes that `sql` has run on a blocking thread.
pub(super) fn note(connection: &mut Connection, sql: &str) {
    let known = &mut connection.recent_queries.0;
    let prepared = connection.guard.prepared();
    let mut query = match known.iter().position(|query| *query.sql == *sql) {
        Some(found) => known.remove(found),
        None => RecentQuery { sql: sql.into(), runs_to_go: RUNS_BEFORE_CHECK, qualified_at: None },
    };
    query.runs_to_go -= u32::from(query.qualified_at != Some(prepared));
    if query.runs_to_go == 0 {
        let mode = connection.guard.set_mode(Mode::Tuning);
        let qualifies = is_plain(&connection.db, sql).unwrap_or(false);
        connection.guard.set_mode(mode);
        query.qualified_at = qualifies.then_some(prepared);
        query.runs_to_go = if qualifies { RUNS_BEFORE_CHECK } else { RUNS_BEFORE_RECHECK };
    }
    if known.len() == MAX_QUERIES {
        known.remove(0);
    }
    known.push(query);
}

fn is_plain(db: &rusqlite::Connection, sql: &str) -> rusqlite::Result<bool> {
    let mut program = db.prepare(&format!("EXPLAIN {sql}"))?;
    let mut steps = program.raw_query();
    while let Some(step) = steps.next()? {
        let name: String = step.get(1)?;
        if !PLAIN_STEPS.split(' ').any(|plain| plain == name) {
            return Ok(false);
        }
    }
    Ok(true)
}

/// The answer to a request that is one small read. With none, nothing has happened.
pub(super) fn try_read(
    branch: &Branch,
    state: &SessionState,
    operations: &[Operation],
) -> Option<PendingResults> {
    let [Operation::Execute(statement)] = operations else { return None };
    if state.transaction != TransactionState::None
        || state.pinned
        || branch.settings.peek().tuning.max_connections.is_some()
        || statement.sql.len() > rows::MAX_CACHED_SQL_BYTES
    {
        return None;
    }
    let sql = only_statement(&statement.sql).ok()?;
    let mut found = None;
    let mut connection = branch.pool.take_idle(&state.pragmas, |connection| {
        let prepared = Some(connection.guard.prepared());
        found = connection
            .recent_queries
            .0
            .iter()
            .position(|query| query.qualified_at == prepared && *query.sql == *sql);
        found.is_some()
    })?;
    let args = &statement.args;
    let named_args = &statement.named_args;
    let want_rows = statement.want_rows;
    let query = Query { args, named_args, want_rows, ..Query::bare(sql) };
    let longest = connection.db.limit(Limit::SQLITE_LIMIT_LENGTH).ok()?;
    connection.db.set_limit(Limit::SQLITE_LIMIT_LENGTH, longest.min(MAX_VALUE_BYTES)).ok()?;
    connection.guard.arm(Mode::InlineRead, &branch.stopping, None);
    connection.file().access = Access::ReadOnly;
    let mut limit = ResultLimit::new(branch.limits.max_result_bytes.min(MAX_RESULT_BYTES));
    let counted = Scope::enter(&connection.guard);
    let rows = rows::execute(&connection, query, &mut limit);
    drop(counted);
    let fault = connection.guard.disarm().fault;
    let rows = if fault.is_none() { rows.ok() } else { None };
    connection.db.set_limit(Limit::SQLITE_LIMIT_LENGTH, longest).ok()?;
    let dependencies = CommitDependencies::take(&mut connection.file());
    if rows.is_none() {
        let query = &mut connection.recent_queries.0[found?];
        query.qualified_at = None;
        query.runs_to_go = RUNS_BEFORE_RECHECK;
    }
    branch.pool.put(connection);
    let dependencies = vec![ResultDependencies { operation: 0, step: None, commits: dependencies }];
    Some(PendingResults { results: vec![Ok(Outcome::Rows(rows?))], dependencies })
}
