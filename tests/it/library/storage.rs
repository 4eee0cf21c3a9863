use dormouse::At;
use dormouse_testkit::{Request, Verb, eventually};

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_branch_costs_the_same_few_requests_at_any_size_and_stores_only_its_own_writes() {
    let bucket = Bucket::memory();
    let seeder = Node::join(&bucket, |builder| builder.history_retention(Duration::ZERO)).await;
    for (db, rows) in [("small", 1_000), ("large", 200_000)] {
        seeder.seed(db, rows).await;
        seeder.controller.gc(db).await.unwrap();
        let node = Node::join(&bucket, |builder| builder).await;
        let parents = bucket.list(&format!("data/{db}")).await;
        assert!(parents.iter().map(|(_, size)| size).sum::<u64>() > u64::from(rows) * 1000);

        node.controller.create_branch(db, "child", "main", At::Head).await.unwrap();
        let requests = node.faults.take_requests();
        assert_eq!(requests.len(), 9, "{requests:?}");
        assert!(requests.iter().map(|request| request.bytes).sum::<u64>() < 12_000);
        assert!(
            !requests.iter().any(|request| request.verb != Verb::List && request.key.starts_with("data/"))
        );

        let sql = node.sql(&format!("{db}/child")).await;
        assert_eq!(sql.query_one::<u32>("SELECT length(v) FROM t WHERE id = ?", [rows / 2]).await, Ok(1000));
        let data = || {
            node.faults
                .take_requests()
                .into_iter()
                .filter(|request| request.key.starts_with("data/"))
                .collect::<Vec<Request>>()
        };
        let reads = data();
        assert!(
            !reads.is_empty()
                && reads.iter().all(|request| request.is(Verb::Get, &format!("data/{db}/main/")))
        );
        assert!(reads.iter().map(|request| request.bytes).sum::<u64>() < 2_000_000);

        sql.execute(INSERT, ()).await.unwrap();
        node.controller.shutdown().await.unwrap();
        let writes: Vec<_> = data().into_iter().filter(|request| request.verb != Verb::Get).collect();
        assert!(
            !writes.is_empty()
                && writes.iter().all(|request| request.is(Verb::Put, &format!("data/{db}/child/")))
        );
        assert!(writes.iter().map(|request| request.bytes).sum::<u64>() < 30_000);
        assert_eq!(bucket.list(&format!("data/{db}/main")).await, parents);
    }
}

#[tokio::test]
async fn a_deleted_database_leaves_none_of_its_data_in_the_store_or_the_disk_cache() {
    let bucket = Bucket::memory();
    let cache = tempfile::tempdir().unwrap();
    let node = Node::join(&bucket, |builder| builder.cache_dir(cache.path())).await;
    node.seed("shop", 500).await;
    node.controller.create_branch("shop", "child", "main", At::Head).await.unwrap();
    for target in ["shop", "shop/child"] {
        node.sql(target).await.execute(INSERT, ()).await.unwrap();
    }
    let cached = || std::fs::read_dir(cache.path().join("blocks/shop")).map_or(0, Iterator::count);
    eventually("something is cached", async || cached() > 0).await;

    node.controller.delete_database("shop").await.unwrap();
    assert!(node.controller.gc("shop").await.unwrap().freed_bytes > 500_000);
    for (key, size) in bucket.list("").await {
        let is_harmless = match key.split('/').next().unwrap() {
            "records" => {
                key == "records/installation"
                    || String::from_utf8_lossy(&bucket.get(&key).await).contains("\"content\":null")
            }
            "data" => key.contains("/log/") && size == 34,
            _ => false,
        };
        assert!(is_harmless, "{key} has {size} bytes");
    }
    assert_eq!(cached(), 0);
}

#[tokio::test]
async fn with_no_history_fifty_rewrites_and_one_gc_leave_at_most_twice_the_live_size() {
    for stop_first in [false, true] {
        let bucket = Bucket::memory();
        let node = Node::join(&bucket, |builder| builder.history_retention(Duration::ZERO)).await;
        node.seed("shop", 500).await;
        let sql = node.sql("shop").await;
        for _ in 0..50 {
            sql.execute("UPDATE t SET v = randomblob(1000)", ()).await.unwrap();
        }
        if stop_first {
            node.controller.stop("shop", "main").await.unwrap();
        }
        assert!(stored_bytes(&bucket).await > 25_000_000);
        node.controller.gc("shop").await.unwrap();
        let stored = stored_bytes(&bucket).await;
        assert!(stored <= 2 * 500_000, "{stored} bytes are stored");
        assert_eq!(node.count("shop").await, 500);
    }
}

/// As GCS and R2 say that they do.
#[tokio::test(start_paused = true)]
async fn a_store_that_takes_one_write_a_second_to_a_key_is_only_slower() {
    use dormouse_testkit::{Counters, Fault, Verb};
    let (backend, _, faults, _) = Bucket::memory().connect();
    let mut written = std::collections::HashMap::<String, tokio::time::Instant>::new();
    faults.inject(move |request| {
        let is_write = matches!(request.verb, Verb::Put | Verb::Delete);
        if is_write && written.get(&request.key).is_some_and(|at| at.elapsed().as_secs() < 1) {
            return Some(Fault::Fail);
        }
        if is_write {
            written.insert(request.key.clone(), tokio::time::Instant::now());
        }
        None
    });
    let builder = dormouse::Controller::builder_with_store(backend.objects().clone());
    let controller = builder.engine(std::sync::Arc::new(Counters::default())).build().await.unwrap();
    controller.create_database(dormouse::NewDatabase::new("db").engine("counters")).await.unwrap();
    for _ in 0..2 {
        controller.create_branch("db", "pr-7", "main", At::Head).await.unwrap();
        drop(controller.start("db", "pr-7").await.unwrap());
        controller.stop("db", "pr-7").await.unwrap();
        controller.reset_branch("db", "pr-7", None).await.unwrap();
        controller.delete_branch("db", "pr-7", false).await.unwrap();
    }
    controller.delete_database("db").await.unwrap();
    assert!(controller.list_databases(&Default::default()).await.unwrap().databases.is_empty());
}
