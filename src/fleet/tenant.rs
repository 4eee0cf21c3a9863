//! The branches that a job is for.

use dormouse_postgres::PostgresEngine;
use dormouse_sqlite::SqliteEngine;

use crate::{BranchRef, Client, Error, ErrorCode, MigrationMark, Result, Selection};

/// How many branches a job has awake at once, unless it is told. Each of PostgreSQL's is a server.
const SQLITE_AT_ONCE: usize = 128;
const POSTGRES_AT_ONCE: usize = 4;

/// A branch for a job, as it was when it was listed.
#[derive(Clone, Debug)]
pub struct Tenant {
    pub(super) target: BranchRef,
    /// An error if its record cannot be read, or its engine takes no SQL.
    pub(super) dialect: Result<Dialect>,
    pub(super) migrated: Option<MigrationMark>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Dialect {
    Sqlite,
    Postgres,
}

impl Dialect {
    pub fn of_url(url: &str) -> Self {
        if url.starts_with("postgres:") { Self::Postgres } else { Self::Sqlite }
    }
}

impl Tenant {
    /// The branch.
    pub fn target(&self) -> &BranchRef {
        &self.target
    }
}

impl Client {
    /// The `main` of each database that `selection` has, by name. This wakes nothing.
    pub async fn tenants(&self, selection: &Selection) -> Result<Vec<Tenant>> {
        let tenants = self.select(selection).await?.into_iter().map(|database| {
            let dialect = match (database.error, database.engine.as_str()) {
                (Some(error), _) => Err(error),
                (None, SqliteEngine::KIND) => Ok(Dialect::Sqlite),
                (None, PostgresEngine::KIND) => Ok(Dialect::Postgres),
                (None, other) => Err(Error::new(
                    ErrorCode::Unsupported,
                    format!("its engine {other:?} takes no SQL; select the databases by prefix or by label"),
                )),
            };
            Tenant { target: BranchRef::main(database.name), dialect, migrated: database.migrated }
        });
        Ok(tenants.collect())
    }

    /// Any one branch. This wakes nothing.
    pub async fn tenant(&self, db: &str, branch: &str) -> Result<Tenant> {
        let (info, url) = tokio::try_join!(self.branch(db, branch), self.url(db, branch))?;
        Ok(Tenant {
            target: BranchRef::new(db, branch)?,
            dialect: Ok(Dialect::of_url(&url)),
            migrated: info.migrated,
        })
    }
}

/// How many of these a job works on at once.
pub(super) fn concurrency(tenants: &[Tenant], asked: Option<usize>) -> usize {
    let has_postgres = tenants.iter().any(|tenant| tenant.dialect == Ok(Dialect::Postgres));
    asked.unwrap_or(if has_postgres { POSTGRES_AT_ONCE } else { SQLITE_AT_ONCE }).max(1)
}
