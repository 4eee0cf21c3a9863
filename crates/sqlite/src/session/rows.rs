//! One statement on a connection: its arguments in, and its rows out.

use std::collections::HashMap;
use std::time::Instant;

use dormouse_core::sql::text::Kind;
use dormouse_core::sql::{Column, Description, Rows, Stats, Value};
use dormouse_core::{Error, Result};
use rusqlite::StatementStatus;

use super::cursor::{PART_BYTES, RowSender};
use super::gather::{Gathered, ResultLimit};
use crate::connection::Connection;
use crate::functions::vec0;

/// Longer statements are seldom repeated, and would make the statement cache large.
pub(super) const MAX_CACHED_SQL_BYTES: usize = 4096;

/// Exactly one statement, and its arguments.
#[derive(Clone, Copy)]
pub(super) struct Query<'a> {
    pub sql: &'a str,
    pub kind: Kind,
    pub args: &'a [Value],
    pub named_args: &'a [(String, Value)],
    pub want_rows: bool,
    /// Where a read may pass its rows on as they come.
    pub row_sender: Option<&'a RowSender>,
}

impl<'a> Query<'a> {
    /// With no arguments, and its rows dropped.
    pub fn bare(sql: &'a str) -> Self {
        let kind = Kind::of(sql);
        Self {
            sql: kind.for_sqlite(sql),
            kind,
            args: &[],
            named_args: &[],
            want_rows: false,
            row_sender: None,
        }
    }
}

/// SQLite would stop reading at a NUL, and so could run a `DELETE` without its `WHERE`.
fn check_text(sql: &str) -> Result<()> {
    if sql.contains('\0') {
        return Err(Error::invalid("the SQL has a NUL character in it; pass such text as an argument"));
    }
    Ok(())
}

pub(super) fn execute(connection: &Connection, query: Query<'_>, limit: &mut ResultLimit) -> Result<Rows> {
    check_text(query.sql)?;
    let explain = |error| connection.guard.explain(error);
    vec0::check_rename(&connection.db, query.sql)?;
    let began = Instant::now();
    let is_repeated = query.kind == Kind::Query || query.kind.changes_rows();
    let mut rows = if is_repeated && query.sql.len() <= MAX_CACHED_SQL_BYTES {
        run(connection, &mut *connection.db.prepare_cached(query.sql).map_err(explain)?, query, limit)
    } else {
        run(connection, &mut connection.db.prepare(query.sql).map_err(explain)?, query, limit)
    }?;
    rows.stats.duration = began.elapsed();
    Ok(rows)
}

fn run(
    connection: &Connection,
    statement: &mut rusqlite::Statement<'_>,
    query: Query<'_>,
    limit: &mut ResultLimit,
) -> Result<Rows> {
    bind(connection, statement, query)?;
    let writes = !statement.readonly() && query.kind != Kind::Explain;
    let changes_rows = writes && query.kind.changes_rows();
    let changes_before = connection.db.total_changes();
    if statement.column_count() > 0 {
        limit.check(&connection.guard)?;
    }
    let mut gathered = Gathered::new(&connection.guard, *limit);
    let read = read(connection, statement, query, writes, &mut gathered);
    // A statement that is cached would count on in its next run.
    let scan_steps = u64::from(statement.reset_status(StatementStatus::FullscanStep).cast_unsigned());
    if changes_rows {
        connection.counters.note_change();
    }
    let returned = read.inspect_err(|error| {
        let may_be_half_done = changes_rows && connection.db.total_changes() != changes_before;
        if may_be_half_done && !connection.db.is_autocommit() && vec0::is_named_in(&connection.db, query.sql)
        {
            connection.guard.set_fault(error.clone());
        }
    })?;
    let affected = if changes_rows { connection.db.changes() } else { 0 };

    let mut stats = Stats::default();
    // A scan takes no step to reach its first row.
    let scanned = scan_steps + u64::from(scan_steps > 0);
    let found = if query.kind == Kind::Change { affected } else { returned };
    stats.rows_read = scanned.max(found);
    stats.rows_written = connection.db.total_changes().wrapping_sub(changes_before);

    // Only now, because a statement is prepared again when the schema has changed.
    let (mut rows, left) = gathered.finish(columns(connection, statement)?);
    *limit = left;
    rows.stats = stats;
    Ok(rows.with_changes(affected, writes.then(|| connection.db.last_insert_rowid())))
}

/// Runs the statement to its end, and says how many rows it returned.
fn read(
    connection: &Connection,
    statement: &mut rusqlite::Statement<'_>,
    query: Query<'_>,
    writes: bool,
    gathered: &mut Gathered<'_>,
) -> Result<u64> {
    let mut returned = 0;
    let mut cursor = statement.raw_query();
    let is_read = !writes && query.kind == Kind::Query;
    let row_sender = if is_read { query.row_sender } else { None };
    while let Some(row) = cursor.next().map_err(|error| connection.guard.explain(error))? {
        returned += 1;
        if !query.want_rows {
            continue;
        }
        if let Some(row_sender) = row_sender
            && gathered.bytes() >= PART_BYTES
            && row_sender.try_reserve()
        {
            row_sender.send(connection, gathered.take(columns(connection, row.as_ref())?))?;
        }
        gathered.push(row).inspect_err(|error| {
            // With RETURNING the rows are changed already, and dropping the cursor would commit them.
            if writes {
                connection.guard.set_fault(error.clone());
            }
        })?;
    }
    Ok(returned)
}

fn bind(connection: &Connection, statement: &mut rusqlite::Statement<'_>, query: Query<'_>) -> Result<()> {
    let invalid = |message: String| Error::sql("ARGS_INVALID", message);
    let count = statement.parameter_count();
    let given = query.args.len();
    if given > count || (given < count && query.named_args.is_empty()) {
        let plural = if count == 1 { "" } else { "s" };
        return Err(invalid(format!("the statement takes {count} argument{plural}, and was given {given}")));
    }
    // One that no parameter names is ignored, as by libSQL: applications pass whole objects.
    let named: HashMap<&str, &Value> =
        query.named_args.iter().map(|(name, value)| (name.as_str(), value)).collect();
    for index in 1..=count {
        let value = match query.args.get(index - 1) {
            Some(value) => value,
            None => {
                let name = statement.parameter_name(index).unwrap_or("?");
                let key = if named.contains_key(name) { name } else { &name[1..] };
                let missing = || invalid(format!("parameter {index} ({name}) was given no argument"));
                *named.get(key).ok_or_else(missing)?
            }
        };
        let bound = match value {
            Value::Null => statement.raw_bind_parameter(index, rusqlite::types::Null),
            Value::Integer(integer) => statement.raw_bind_parameter(index, *integer),
            Value::Real(real) => statement.raw_bind_parameter(index, *real),
            Value::Text(text) => statement.raw_bind_parameter(index, &text[..]),
            Value::Blob(blob) => statement.raw_bind_parameter(index, &blob[..]),
        };
        bound.map_err(|error| connection.guard.explain(error))?;
    }
    Ok(())
}

fn columns(connection: &Connection, statement: &rusqlite::Statement<'_>) -> Result<Vec<Column>> {
    connection.guard.read_values(|| {
        // Versions of rusqlite give a list or an iterator.
        let columns = Vec::from_iter(statement.columns());
        Ok(columns.iter().map(|column| Column::new(column.name(), column.decl_type())).collect())
    })
}

pub(super) fn describe(connection: &Connection, sql: &str) -> Result<Description> {
    check_text(sql)?;
    let statement = connection.db.prepare(sql).map_err(|error| connection.guard.explain(error))?;
    let name = |index| statement.parameter_name(index).map(str::to_owned);
    Ok(Description {
        params: (1..=statement.parameter_count()).map(name).collect(),
        columns: columns(connection, &statement)?,
        is_explain: statement.is_explain() != 0,
        is_readonly: statement.readonly(),
    })
}
