//! The embedded `Controller`, with real SQLite.

#[cfg(feature = "server")]
mod backpressure;
mod branches;
mod budgets;
mod cluster;
mod handoffs;
mod hooks;
mod large;
mod lifecycle;
mod limits;
mod model;
mod overlap;
mod steady_use;
mod storage;
mod supervision;
mod test_kit;
#[cfg(feature = "server")]
mod tokens;
mod usage;
mod warmth;

use std::time::Duration;

use dormouse::sqlite::Sqlite;
use dormouse::{Controller, ControllerBuilder};
use dormouse_testkit::{Bucket, FaultyStore, TestClock};

/// A controller on a host of its own.
struct Node {
    controller: Controller,
    faults: FaultyStore,
    clock: TestClock,
}

impl Node {
    async fn join(bucket: &Bucket, adjust: impl FnOnce(ControllerBuilder) -> ControllerBuilder) -> Self {
        let (backend, env, faults, clock) = bucket.connect();
        // No sweep but the first, so that a test sees only its own requests.
        let builder = Controller::builder_with_store(backend)
            .env(env)
            .single_replica(true)
            .reconcile_interval(Duration::from_secs(86_400));
        let controller = adjust(builder).build().await.unwrap();
        let swept = async || faults.take_requests().iter().any(|request| request.key == "due");
        dormouse_testkit::eventually("the first sweep has run", swept).await;
        Self { controller, faults, clock }
    }

    /// A client that keeps nothing awake between its statements.
    async fn sql(&self, target: &str) -> Sqlite {
        let target = dormouse_testkit::target(target);
        self.controller.start(target.db.as_str(), target.branch.as_str()).await.unwrap().sqlite().clone()
    }

    /// Creates `db`, with a table `t` of `rows` rows of 1,000 random bytes, and leaves it Cold.
    async fn seed(&self, db: &str, rows: u32) {
        self.controller.create_database(db).await.unwrap();
        let sql = self.sql(db).await;
        sql.execute("CREATE TABLE t (id INTEGER PRIMARY KEY, v BLOB)", ()).await.unwrap();
        let fill = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < ?) \
                    INSERT INTO t (v) SELECT randomblob(1000) FROM n";
        for done in (0..rows).step_by(20_000) {
            sql.execute(fill, [(rows - done).min(20_000)]).await.unwrap();
        }
        self.controller.stop(db, "main").await.unwrap();
    }

    async fn count(&self, target: &str) -> u32 {
        self.sql(target).await.query_one("SELECT count(*) FROM t", ()).await.unwrap()
    }
}

const INSERT: &str = "INSERT INTO t (v) VALUES ('one more')";

async fn stored_bytes(bucket: &Bucket) -> u64 {
    bucket.list("data").await.iter().map(|(_, size)| size).sum()
}
