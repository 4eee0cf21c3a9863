//! A database that wakes when it is asked to, and short ways to talk to it.

use std::any::Any;
use std::sync::Arc;

use async_trait::async_trait;
use dormouse_core::sql::{Operation, Outcome, Route, Rows, Session, Statement, Value, Waker};
use dormouse_core::{BranchRef, Error, ErrorCode, Result};
use dormouse_sqlite::{Limits, RunningSqlite, SqliteEngine};
use dormouse_testkit::{Bucket, TestHost, target};
use dormouse_writer::{ActivityExt, Drain, Engine, Phase, Ready, Writer};
use futures::TryStreamExt;
use tokio::sync::Mutex;

pub struct Db {
    pub bucket: Bucket,
    pub engine: Arc<SqliteEngine>,
    host: parking_lot::Mutex<TestHost>,
    writer: Mutex<Option<(Writer, Ready)>>,
}

impl Db {
    pub async fn new() -> Arc<Self> {
        Self::limited(|_| {}).await
    }

    pub async fn limited(adjust: impl FnOnce(&mut Limits)) -> Arc<Self> {
        let db = Self::absent(adjust).await;
        db.host().store.create_database(&target("db").db, SqliteEngine::KIND).await.unwrap();
        db
    }

    /// A bucket in which the database is yet to be made.
    pub async fn absent(adjust: impl FnOnce(&mut Limits)) -> Arc<Self> {
        let bucket = Bucket::memory();
        let mut limits = Limits::default();
        adjust(&mut limits);
        let host = bucket.host().await.into();
        let engine = Arc::new(SqliteEngine::new().with_limits(limits));
        Arc::new(Self { bucket, engine, host, writer: Mutex::default() })
    }

    pub async fn with(script: &str) -> Arc<Self> {
        let db = Self::new().await;
        db.session().script(script).await.unwrap();
        db
    }

    pub fn host(&self) -> TestHost {
        self.host.lock().clone()
    }

    pub fn session(self: &Arc<Self>) -> Session {
        Session::new(self.clone(), target("db"))
    }

    pub async fn try_awake(&self) -> Result<(Writer, Ready)> {
        let mut current = self.writer.lock().await;
        let has_ended = |writer: &Writer| writer.activity().reports().borrow().phase != Phase::Open;
        if let Some((writer, _)) = current.take_if(|(writer, _)| has_ended(writer)) {
            writer.ended().await;
        }
        if current.is_none() {
            *current = Some(self.host().start(self.engine.clone(), "db").await?);
        }
        Ok(current.clone().unwrap())
    }

    pub async fn awake(&self) -> (Writer, Ready) {
        self.try_awake().await.unwrap()
    }

    pub async fn running(&self) -> Arc<RunningSqlite> {
        (self.awake().await.1.engine as Arc<dyn Any + Send + Sync>).downcast().unwrap()
    }

    /// Stops the writer cleanly. The next one starts with an empty cache.
    pub async fn sleep(&self) {
        self.end(|writer| assert!(writer.activity().drain(Drain::Force))).await;
    }

    /// Ends the writer with no drain and no flush. The next one starts with an empty cache.
    pub async fn crash(&self) {
        self.end(|writer| writer.kill(Error::new(ErrorCode::Fenced, "the writer was killed"))).await;
    }

    async fn end(&self, how: impl FnOnce(&Writer)) {
        let mut current = self.writer.lock().await;
        if let Some((writer, _)) = current.take() {
            how(&writer);
            writer.ended().await;
        }
        *self.host.lock() = self.bucket.host().await;
    }

    pub async fn export(&self) -> Vec<u8> {
        let export = self.engine.export(self.awake().await.1.blocks.snapshot().unwrap()).await.unwrap();
        let file = export.bytes.try_collect::<Vec<_>>().await.unwrap().concat();
        assert_eq!(export.size, Some(file.len() as u64));
        file
    }
}

#[async_trait]
impl Waker for Db {
    async fn wake(&self, _: &BranchRef) -> Result<Route> {
        let (writer, ready) = self.try_awake().await?;
        Ok(Route::new(ready.engine.sql().unwrap(), writer.activity().hold()))
    }
}

pub trait SessionExt {
    async fn one(&mut self, operation: Operation) -> Result<Outcome>;

    async fn statement(&mut self, statement: Statement) -> Result<Rows> {
        match self.one(Operation::Execute(statement)).await? {
            Outcome::Rows(rows) => Ok(rows),
            other => panic!("{other:?} is not rows"),
        }
    }

    async fn sql(&mut self, sql: &str) -> Result<Rows> {
        self.statement(Statement::new(sql)).await
    }

    async fn script(&mut self, script: &str) -> Result<()> {
        self.one(Operation::Sequence(script.into())).await.map(drop)
    }

    /// The rows of a statement that must succeed, as `a|b;c|d`.
    async fn ok(&mut self, sql: &str) -> String {
        show(&self.sql(sql).await.unwrap_or_else(|error| panic!("{sql}: {error:?}")))
    }

    async fn fails(&mut self, sql: &str) -> Error {
        self.sql(sql).await.expect_err(sql)
    }
}

impl SessionExt for Session {
    async fn one(&mut self, operation: Operation) -> Result<Outcome> {
        self.run(vec![operation]).await?.remove(0)
    }
}

pub fn show(rows: &Rows) -> String {
    let value = |value: &Value| match value {
        Value::Null => "NULL".to_owned(),
        Value::Integer(integer) => integer.to_string(),
        Value::Real(real) => format!("{real:?}"),
        Value::Text(text) => text.clone(),
        Value::Blob(blob) => format!("{blob:?}"),
    };
    let row = |row: &Vec<Value>| row.iter().map(value).collect::<Vec<_>>().join("|");
    rows.rows.iter().map(row).collect::<Vec<_>>().join(";")
}

/// A query that never ends.
pub const ENDLESS: &str =
    "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT count(*) FROM n";

/// Adds `rows` rows of 1,000 bytes to the table `t(x)`.
pub fn fill(rows: usize) -> String {
    format!(
        "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {rows}) \
         INSERT INTO t SELECT randomblob(1000) FROM n;"
    )
}
