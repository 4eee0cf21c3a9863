//! Waking a small database, and one with a long history.

use dormouse::Controller;
use dormouse_testkit::Bucket;

use crate::rig::{ColdQuery, SAMPLES, Table, cold_queries, host, median};

const ROWS: u64 = 1000;

/// Creates `db`, with a table `t` of 1,000 rows of `row_bytes` random bytes.
pub async fn seed(controller: &Controller, db: &str, row_bytes: u64) {
    controller.create_database(db).await.expect("it is created");
    let fill = format!(
        "CREATE TABLE t (id INTEGER PRIMARY KEY, v BLOB);
         WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {ROWS})
         INSERT INTO t SELECT i, randomblob({row_bytes}) FROM n"
    );
    controller
        .start(db, "main")
        .await
        .expect("it wakes")
        .sqlite()
        .batch(fill.as_str())
        .await
        .expect("it is filled");
}

/// Rows from all over a table of `rows`.
pub fn spread(rows: u64) -> impl Iterator<Item = u64> + Send {
    (0..SAMPLES as u64).map(move |sample| 1 + sample * (rows - 1) / (SAMPLES as u64 - 1))
}

pub async fn small(table: &mut Table) {
    let bucket = Bucket::memory();
    let (controller, _) = host(&bucket).await;
    seed(&controller, "small", 100).await;
    controller.shutdown().await.expect("it stops");

    let queries = cold_queries(&bucket, "small", spread(ROWS)).await;
    let p50 = |part: fn(&ColdQuery) -> f64| median(queries.iter().map(part));
    let total = p50(|query| query.ms);
    table.at_most("cold first row, 100 KB", format!("{total:.1} ms"), (total / table.l_ms, "L"), 2.5);
    table.note("  queue", format!("{:.2} ms", p50(|query| query.timing.queued_ms)));
    table.note("  process start", format!("{:.2} ms", p50(|query| query.timing.process_start_ms)));
    table.note("  cache warm", format!("{:.2} ms", p50(|query| query.timing.cache_warm_ms)));
}

/// Each commit rewrites one row, in a log entry of its own, and all history is kept.
pub async fn after_history(table: &mut Table) {
    let mut times = Vec::new();
    for commits in [100, 100_000] {
        let bucket = Bucket::memory();
        let (controller, _) = host(&bucket).await;
        seed(&controller, "aged", 100).await;
        let handle = controller.start("aged", "main").await.expect("it wakes");
        for commit in 0..commits {
            let update = handle
                .sqlite()
                .execute("UPDATE t SET v = randomblob(100) WHERE id = ?", [1 + commit * 7919 % ROWS]);
            update.await.expect("it commits");
        }
        controller.shutdown().await.expect("it stops");
        times.push(median(cold_queries(&bucket, "aged", spread(ROWS)).await.iter().map(|query| query.ms)));
    }
    let (young, old) = (times[0], times[1]);
    table.at_most(
        "cold first row after 100,000 commits and 100",
        format!("{old:.1} and {young:.1} ms"),
        (old / young, "x"),
        1.5,
    );
}
