//! How long a herd of starts takes: N of one Cold database, and one each of N.
//!
//! The store is in memory, and each request to it takes 20 ms. The engine is SQLite.

use std::time::{Duration, Instant};

use criterion::{BenchmarkId, Criterion, SamplingMode, Throughput};
use dormouse::Controller;
use dormouse_testkit::{Bucket, FaultyStore};
use tokio::task::JoinSet;

const L: Duration = Duration::from_millis(20);
const HERDS: [usize; 4] = [1, 10, 100, 1000];

/// The time from the first start to the last answer. The databases are Cold again afterwards.
async fn wake_herd(
    controller: &Controller,
    faults: &FaultyStore,
    starts: usize,
    databases: usize,
) -> Duration {
    faults.set_latency(L, None);
    let began = Instant::now();
    let mut herd = JoinSet::new();
    for number in 0..starts {
        let controller = controller.clone();
        herd.spawn(async move {
            controller.start(&format!("db{}", number % databases), "main").await.expect("it starts")
        });
    }
    let handles = herd.join_all().await;
    let took = began.elapsed();

    drop(handles);
    faults.set_latency(Duration::ZERO, None);
    for number in 0..databases {
        controller.stop(&format!("db{number}"), "main").await.expect("it stops");
    }
    faults.take_requests();
    took
}

async fn setup() -> dormouse::Result<(Controller, FaultyStore)> {
    let (backend, _, faults, _) = Bucket::memory().connect();
    // With no cache, each wake fetches its layer.
    let controller = Controller::builder_with_store(backend).memory_cache_size(0).build().await?;
    for number in 0..HERDS[HERDS.len() - 1] {
        let db = format!("db{number}");
        controller.create_database(&db).await?;
        let handle = controller.start(&db, "main").await?;
        handle.sqlite().execute("CREATE TABLE t AS SELECT 1 AS one", ()).await?;
        drop(handle);
        controller.stop(&db, "main").await?;
    }
    Ok((controller, faults))
}

fn main() {
    let runtime = tokio::runtime::Runtime::new().expect("a runtime starts");
    let (controller, faults) = &runtime.block_on(setup()).expect("the databases are made");
    let mut criterion = Criterion::default()
        .sample_size(10)
        .warm_up_time(Duration::from_millis(200))
        .measurement_time(Duration::from_secs(2))
        .configure_from_args();
    for (name, one_database) in [("one database", true), ("N databases", false)] {
        let mut group = criterion.benchmark_group(name);
        group.sampling_mode(SamplingMode::Flat);
        for starts in HERDS {
            let databases = if one_database { 1 } else { starts };
            group.throughput(Throughput::Elements(starts as u64)).bench_function(
                BenchmarkId::from_parameter(starts),
                |bencher| {
                    bencher.to_async(&runtime).iter_custom(|rounds| async move {
                        let mut total = Duration::ZERO;
                        for _ in 0..rounds {
                            total += wake_herd(controller, faults, starts, databases).await;
                        }
                        total
                    });
                },
            );
        }
        group.finish();
    }
    criterion.final_summary();
}
