//! Commits from one client and from many.

use std::time::{Duration, Instant};

use dormouse::sqlite::Sqlite;
use dormouse_testkit::Bucket;
use tokio::task::JoinSet;

use crate::rig::{Table, host, median, ms, slow};
use crate::wakes::seed;

const RUN_FOR: Duration = Duration::from_secs(4);

/// The time of each commit, and the commits a second, of clients that each insert one row at a time.
async fn closed_loop(sql: &Sqlite, clients: usize) -> (Vec<f64>, f64) {
    let (began, mut loops) = (Instant::now(), JoinSet::new());
    for _ in 0..clients {
        let sql = sql.clone();
        loops.spawn(async move {
            let mut times = Vec::new();
            while began.elapsed() < RUN_FOR {
                let sent = Instant::now();
                sql.execute("INSERT INTO t (v) VALUES (randomblob(100))", ()).await.expect("it commits");
                times.push(ms(sent.elapsed()));
            }
            times
        });
    }
    let times = loops.join_all().await.concat();
    let rate = times.len() as f64 / began.elapsed().as_secs_f64();
    (times, rate)
}

pub async fn run(table: &mut Table) {
    let (controller, faults) = host(&Bucket::memory()).await;
    seed(&controller, "busy", 100).await;
    let handle = controller.start("busy", "main").await.expect("it wakes");
    slow(&faults);

    let (times, alone) = closed_loop(handle.sqlite(), 1).await;
    let commit = median(times);
    table.at_most("commit, one client", format!("{commit:.1} ms"), (commit / table.l_ms, "L"), 1.2);
    let (_, together) = closed_loop(handle.sqlite(), 64).await;
    table.at_least(
        "commits a second, 64 clients and one",
        format!("{together:.0} and {alone:.1}"),
        (together / alone, "x"),
        20.0,
    );
    controller.shutdown().await.expect("it stops");
}
