//! A 1 GB database: importing it, and waking it beside a 1 MB one.

use std::path::Path;

use dormouse::Controller;
use dormouse::sqlite::open_import;
use dormouse::sqlite::rusqlite::Connection;
use dormouse_testkit::Bucket;

use crate::rig::{Table, cold_queries, host, median};
use crate::wakes::spread;

/// Set for the child process that only imports, so that its peak memory is the import's.
pub const IMPORT_IN: &str = "DORMOUSE_BENCH_IMPORT_IN";

/// Writes a SQLite file with `rows` rows of 1,000 random bytes, which do not compress.
fn write_file(path: &Path, rows: u64) {
    let fill = format!(
        "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF;
         CREATE TABLE t (id INTEGER PRIMARY KEY, v BLOB);
         WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {rows})
         INSERT INTO t SELECT i, randomblob(1000) FROM n"
    );
    Connection::open(path).and_then(|file| file.execute_batch(&fill)).expect("the file is written");
}

async fn import(controller: &Controller, db: &str, folder: &Path) {
    let (file, _) = open_import(folder.join(db)).await.expect("the file opens");
    controller.import(db, file).await.expect("it is imported");
}

/// Imports into a folder store, and prints the process's peak memory in KiB.
pub async fn import_alone(folder: &Path) {
    let controller = Controller::builder(folder.join("store"))
        .cache_dir(folder.join("cache"))
        .build()
        .await
        .expect("it opens");
    import(&controller, "large", folder).await;
    let status =
        std::fs::read_to_string("/proc/self/status").expect("peak memory is read from Linux's /proc");
    println!(
        "{}",
        status
            .lines()
            .find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next())
            .expect("it is there")
    );
}

pub async fn run(table: &mut Table) {
    let (folder, bucket) = (tempfile::tempdir().expect("there is a temporary folder"), Bucket::memory());
    let (controller, _) = host(&bucket).await;
    let mut results = Vec::new();
    for (db, rows) in [("small", 1_000), ("large", 1_000_000)] {
        tokio::task::block_in_place(|| write_file(&folder.path().join(db), rows));
        import(&controller, db, folder.path()).await;
        results.push(cold_queries(&bucket, db, spread(rows)).await);
    }
    let [small, large] = [0, 1].map(|size| median(results[size].iter().map(|query| query.ms)));
    table.at_most(
        "cold point query, 1 GB and 1 MB",
        format!("{large:.1} and {small:.1} ms"),
        (large / small, "x"),
        3.0,
    );
    let most_read = results[1].iter().map(|query| query.bytes_read).max().unwrap_or_default();
    table.at_most("  the most that it read of 1 GB", String::new(), (most_read as f64 / 1e6, "MB"), 2.0);

    let mut child = tokio::process::Command::new(std::env::current_exe().expect("the bench has a path"));
    let output = child
        .env(IMPORT_IN, folder.path())
        .stderr(std::process::Stdio::inherit())
        .output()
        .await
        .expect("it runs");
    let peak_kib: f64 =
        String::from_utf8_lossy(&output.stdout).trim().parse().expect("the import printed its peak");
    table.at_most("peak memory of importing 1 GB", String::new(), (peak_kib * 1024.0 / 1e6, "MB"), 256.0);
}
