//! Running a job's statements on either engine.

use dormouse_core::sql::text::{Words, split_script};
use dormouse_postgres::{Connection, Script};

use super::rows::Rows;
use super::tenant::Dialect;
use crate::client::Batch;
use crate::{BranchRef, Client, Error, Result, SqlSession};

/// A request has no more than this, unless one statement is longer.
const MAX_BATCH_STATEMENTS: usize = 2000;
const MAX_BATCH_BYTES: usize = 1 << 20;
/// How many of a statement's words are kept.
const MAX_WORDS: usize = 16;

/// One statement of a user's, or of our own.
#[derive(Clone, Debug, Default)]
pub(super) struct Statement {
    pub sql: String,
    /// Where it starts in the user's text. None for one of our own.
    pub line: Option<usize>,
    /// Its first words, in upper case.
    pub words: Vec<String>,
    /// The rows that a `COPY` of PostgreSQL's takes, with the line that ends them.
    copied: Vec<u8>,
}

impl Statement {
    pub fn own(sql: impl Into<String>) -> Self {
        Self { sql: sql.into(), ..Self::default() }
    }

    pub fn starts_with(&self, words: &[&str]) -> bool {
        self.words.len() >= words.len() && self.words.iter().zip(words).all(|(own, word)| own == word)
    }

    pub fn has(&self, word: &str) -> bool {
        self.words.iter().any(|own| own == word)
    }

    /// Whether it begins or ends a transaction.
    pub fn controls_transaction(&self) -> bool {
        let is_rollback = self.starts_with(&["ROLLBACK"]) && !self.has("TO");
        let starts = [
            &["BEGIN"][..],
            &["START", "TRANSACTION"],
            &["COMMIT"],
            &["END"],
            &["ABORT"],
            &["PREPARE", "TRANSACTION"],
        ];
        is_rollback || starts.iter().any(|words| self.starts_with(words))
    }
}

/// Cuts a script into statements, as the engine's own shell would.
pub(super) async fn split(script: &str, dialect: Dialect) -> Result<Vec<Statement>> {
    if dialect == Dialect::Sqlite {
        let word = |word: &[u8]| String::from_utf8_lossy(word).to_ascii_uppercase();
        let statements = split_script(script).into_iter().map(|statement| Statement {
            sql: statement.sql.to_owned(),
            line: Some(statement.line),
            words: Words::new(statement.sql).take(MAX_WORDS).map(word).collect(),
            copied: Vec::new(),
        });
        return Ok(statements.collect());
    }
    let mut script = Script::new(script.as_bytes());
    let mut statements = Vec::new();
    while let Some(next) = script.statement().await? {
        let sql = String::from_utf8_lossy(&next.sql).into_owned();
        // `pg_dump` writes these, to keep psql from running any other.
        if sql.starts_with("\\restrict") || sql.starts_with("\\unrestrict") {
            continue;
        }
        if sql.starts_with('\\') {
            return Err(Error::invalid(format!(
                "line {} is one of psql's own commands; write it as SQL",
                next.line
            )));
        }
        let mut statement = Statement { sql, line: Some(next.line), words: next.words, copied: Vec::new() };
        if statement.starts_with(&["COPY"]) && statement.has("STDIN") {
            while let Some(rows) = script.copied_rows().await? {
                statement.copied.extend(rows);
            }
            statement.copied.extend(b"\\.\n");
        }
        statements.push(statement);
    }
    Ok(statements)
}

/// Why some statements did not all run.
pub(super) struct Halt {
    /// The place of the one that failed. None if no one statement did.
    pub at: Option<usize>,
    pub error: Error,
}

impl From<Error> for Halt {
    fn from(error: Error) -> Self {
        Self { at: None, error }
    }
}

pub(super) enum Session {
    Sqlite(Box<SqlSession>),
    /// There is no connection until one is needed, and none after it was lost.
    Postgres {
        url: String,
        connection: Option<Connection>,
    },
}

impl Session {
    /// `url` is the branch's.
    pub async fn open(client: &Client, target: &BranchRef, url: &str) -> Result<Self> {
        Ok(match Dialect::of_url(url) {
            Dialect::Sqlite => {
                Self::Sqlite(Box::new(client.sql(target.db.as_str(), target.branch.as_str()).await?))
            }
            Dialect::Postgres => Self::Postgres { url: url.to_owned(), connection: None },
        })
    }

    pub fn dialect(&self) -> Dialect {
        match self {
            Self::Sqlite(_) => Dialect::Sqlite,
            Self::Postgres { .. } => Dialect::Postgres,
        }
    }

    /// Runs statements up to the first that fails. A transaction that is then open is rolled back, and no state of the
    /// session outlasts the call.
    pub async fn run(&mut self, statements: &[&Statement]) -> Result<Vec<Rows>, Halt> {
        match self {
            Self::Sqlite(session) => {
                let ran = run_on_sqlite(session, statements).await;
                if session.has_stream() {
                    // If this is lost, the server rolls back by itself.
                    let _ = session.run_batch(&[], Batch::UntilError, true).await;
                    session.forget_stream();
                }
                ran
            }
            Self::Postgres { url, connection: kept } => {
                let mut connection = match kept.take() {
                    Some(connection) => connection,
                    None => dormouse_postgres::connect(url).await?,
                };
                let ran = run_on_postgres(&mut connection, statements).await;
                if ran.is_ok() && connection.run(b"DISCARD ALL", None).await.is_ok() {
                    *kept = Some(connection);
                }
                ran
            }
        }
    }

    /// The rows of one query.
    pub async fn query(&mut self, sql: &str) -> Result<Rows> {
        let mut rows = self.run(&[&Statement::own(sql)]).await.map_err(|halt| halt.error)?;
        Ok(rows.pop().unwrap_or_default())
    }
}

async fn run_on_sqlite(session: &mut SqlSession, statements: &[&Statement]) -> Result<Vec<Rows>, Halt> {
    let mut all = Vec::with_capacity(statements.len());
    while all.len() < statements.len() {
        let mut bytes = 0;
        let fits = |sql: &&str| {
            let is_first = bytes == 0;
            bytes += sql.len();
            is_first || bytes <= MAX_BATCH_BYTES
        };
        let left = statements[all.len()..].iter().map(|statement| statement.sql.as_str());
        let batch = Vec::from_iter(left.take(MAX_BATCH_STATEMENTS).take_while(fits));
        let is_last = all.len() + batch.len() == statements.len();
        for result in session.run_batch(&batch, Batch::UntilError, is_last).await? {
            all.push(result.map_err(|error| Halt { at: Some(all.len()), error })?.into());
        }
    }
    Ok(all)
}

async fn run_on_postgres(connection: &mut Connection, statements: &[&Statement]) -> Result<Vec<Rows>, Halt> {
    let mut all = Vec::with_capacity(statements.len());
    for statement in statements {
        let ran =
            connection.run(statement.sql.as_bytes(), Some(&mut Script::new(&statement.copied[..]))).await;
        all.push(ran.map_err(|error| Halt { at: Some(all.len()), error })?.into());
    }
    Ok(all)
}
