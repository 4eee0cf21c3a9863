//! One query on many databases.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures::StreamExt;
use futures::stream::{self, BoxStream};

use super::rows::Rows;
use super::session::{Session, Statement, split};
use super::tenant::{Dialect, Tenant, concurrency};
use crate::{BranchRef, Client, Error, Result};

/// The SQLSTATE of a write in a read-only transaction, and SQLite's code for that.
const READ_ONLY_CODES: [&str; 2] = ["25006", "SQLITE_READONLY"];

/// How [`Client::sql_all`] runs its SQL.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct QueryOptions {
    /// It may write, and may have several statements. Those are one transaction in each database.
    pub write: bool,
    /// How many databases it works on at once. The default is 128, or 4 if any is PostgreSQL's.
    pub concurrency: Option<usize>,
}

impl Client {
    /// Runs `sql` on each tenant, and gives the rows of its last statement, in the tenants' order. One tenant's error holds
    /// up no other. To stop, drop the stream.
    pub async fn sql_all(
        &self,
        tenants: Vec<Tenant>,
        sql: &str,
        options: &QueryOptions,
    ) -> Result<BoxStream<'static, (BranchRef, Result<Rows>)>> {
        let mut scripts = BTreeMap::new();
        for dialect in BTreeSet::from_iter(tenants.iter().filter_map(|tenant| tenant.dialect.clone().ok())) {
            scripts.insert(dialect, wrapped(split(sql, dialect).await?, dialect, options.write)?);
        }
        let at_once = concurrency(&tenants, options.concurrency);
        let (client, scripts, may_write) = (self.clone(), Arc::new(scripts), options.write);
        let run = move |tenant: Tenant| {
            let (client, scripts) = (client.clone(), scripts.clone());
            async move {
                let rows =
                    async { client.query_tenant(&tenant.target, &scripts[&tenant.dialect.clone()?]).await };
                let rows = rows.await.map_err(|error| match error.sql_code() {
                    Some(code) if !may_write && READ_ONLY_CODES.contains(&code) => Error::sql(
                        code,
                        "this would write, and a query on many databases only reads; allow it with `write`",
                    ),
                    _ => error,
                });
                (tenant.target, rows)
            }
        };
        Ok(stream::iter(tenants).map(run).buffered(at_once).boxed())
    }

    async fn query_tenant(&self, target: &BranchRef, script: &[Statement]) -> Result<Rows> {
        let visit = self.begin_visit(target).await?;
        let ran = Session::open(self, target, &visit.url).await?.run(&Vec::from_iter(script)).await;
        // Otherwise it sleeps at its idle timeout.
        let _ = self.end_visit(target, &visit, None).await;
        let all = ran.map_err(|halt| halt.error)?.into_iter().zip(script);
        let users =
            Vec::from_iter(all.filter(|(_, statement)| statement.line.is_some()).map(|(rows, _)| rows));
        let affected = users.iter().map(|rows| rows.affected).sum();
        Ok(Rows { affected, ..users.into_iter().next_back().unwrap_or_default() })
    }
}

/// The user's statements, within ours. A second statement could undo what makes the first read-only.
fn wrapped(statements: Vec<Statement>, dialect: Dialect, may_write: bool) -> Result<Vec<Statement>> {
    if statements.is_empty() {
        return Err(Error::invalid("the SQL has no statement in it"));
    }
    if statements.iter().any(Statement::controls_transaction) {
        return Err(Error::invalid(
            "the SQL is one transaction in each database already; leave BEGIN and COMMIT out",
        ));
    }
    let (before, after) = match (dialect, may_write, statements.len()) {
        (_, true, 1) => return Ok(statements),
        (Dialect::Sqlite, true, _) => ("BEGIN IMMEDIATE", Some("COMMIT")),
        (Dialect::Postgres, true, _) => ("BEGIN", Some("COMMIT")),
        (Dialect::Sqlite, false, 1) => ("PRAGMA query_only = ON", None),
        (Dialect::Postgres, false, 1) => ("BEGIN READ ONLY", Some("ROLLBACK")),
        (_, false, _) => {
            return Err(Error::invalid("give one query, or allow several statements with `write`"));
        }
    };
    Ok([Statement::own(before)].into_iter().chain(statements).chain(after.map(Statement::own)).collect())
}
