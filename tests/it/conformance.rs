//! What holds whatever the launcher. `kubernetes` runs it on the third.

use dormouse::LifecycleState::{Active, Cold};
use dormouse::{At, ErrorCode};
use dormouse_testkit::eventually;
use futures::future::join_all;
use serde_json::Value;

use crate::load::Load;
use crate::server::{Server, Setup, Signal};

const SHOP: &str = "shop/main";

pub async fn epoch(server: &Server, db: &str) -> u64 {
    server.status_when(db, "it has a writer", |it| it.lease.is_some()).await.lease.unwrap().epoch.get()
}

/// `workers` counts the processes or Pods that have a branch. It is none where writers run in the server.
pub async fn check(setup: Setup, workers: impl AsyncFn() -> Option<usize>) {
    let setup = setup.fixed_address();
    let mut server = setup.start().await;
    let gateway = setup.gateway(&[&server]).await;
    let has_workers = async |count| {
        eventually(&format!("{count} workers are left"), async || {
            workers().await.is_none_or(|it| it == count)
        })
        .await;
    };
    assert_eq!(server.client.start("shop", "main").await.unwrap_err().code(), ErrorCode::NotFound);
    has_workers(0).await;

    let load = Load::new(&gateway, &["shop"]).await;
    wakes_once_and_stops(&server, &has_workers).await;
    a_reset_and_a_delete_end_a_writer(&server).await;
    has_workers(0).await;

    let handoffs = async {
        let before = epoch(&server, "shop").await;
        for (profile, cache) in [("medium", "-16384"), ("small", "-2048")] {
            server.cli(&["scale", "shop", profile, "--wait"]).await.ok();
            assert_eq!(gateway.sql(SHOP, "SELECT * FROM pragma_cache_size").await, [[cache]]);
        }
        server.cli(&["drain", "--wait"]).await.ok();
        server.cli(&["drain", "--cancel"]).await.ok();
        assert_eq!(epoch(&server, "shop").await, before + 3);
        has_workers(1).await;

        let outlives = workers().await.is_some();
        server.signal(Signal::KILL);
        server.exit().await;
        if outlives {
            load.wait_for_writes().await;
            assert_eq!(load.failures.take(), [] as [Value; 0]);
        }
        server = setup.start().await;
        if outlives {
            assert_eq!(server.client.instances().await.unwrap().len(), 1, "it adopts before it serves");
        }
        load.wait_for_writes().await;
        assert_eq!(epoch(&server, "shop").await, before + 3 + u64::from(!outlives));
    };
    load.during(&gateway, handoffs).await;
    load.verify(&gateway).await;

    server.cli(&["set", "shop", "idle_timeout=100ms"]).await.ok();
    server.until("shop", "main", Cold).await;
    has_workers(0).await;
    server.cli(&["check", "shop", "--store", "store"]).await.ok();
}

async fn wakes_once_and_stops(server: &Server, has_workers: impl AsyncFn(usize)) {
    let other =
        server.setup.clone().flags(&["--listen", "127.0.0.1:0", "--cache-dir", "other"]).start().await;
    assert_eq!(server.client.force_stop("shop", "main").await.unwrap().state, Cold);
    has_workers(0).await;
    let starts = [server, &other].repeat(8).into_iter().map(|it| it.client.start("shop", "main"));
    let epochs = Vec::from_iter(join_all(starts).await.into_iter().map(|it| it.unwrap().epoch.get()));
    assert_eq!(epochs, [2; 16]);
    has_workers(1).await;

    let mut stream = server.stream(SHOP);
    stream.execute("BEGIN IMMEDIATE").await.unwrap();
    other.until("shop", "main", Active).await;
    stream.execute("ROLLBACK").await.unwrap();
    assert_eq!(other.client.stop("shop", "main").await.unwrap().state, Cold);
    has_workers(0).await;
}

async fn a_reset_and_a_delete_end_a_writer(server: &Server) {
    server.client.create_branch("shop", "pr_", "main", At::Head).await.unwrap();
    server.sql("shop/pr_", "INSERT INTO t VALUES ('undone')").await;
    server.cli(&["branch", "reset", "shop/pr_"]).await.ok();
    assert_eq!(server.sql("shop/pr_", "SELECT count(*) FROM t").await, [["0"]]);
    server.cli(&["branch", "delete", "shop/pr_"]).await.ok();
    assert_eq!(server.stream("shop/pr_").execute("SELECT 1").await.unwrap_err()["code"], "not_found");
}

#[tokio::test]
async fn writers_conform_in_process() {
    check(Setup::new(), async || None).await;
}

#[tokio::test]
async fn writers_conform_in_workers() {
    let setup = Setup::new().flags(&["--launcher", "process"]);
    check(setup.clone(), async || Some(setup.workers().len())).await;
}
