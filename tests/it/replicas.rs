//! Several servers on one store.

use dormouse::LifecycleState;
use dormouse_testkit::eventually;
use futures::future::join_all;

use crate::load::Load;
use crate::server::{Server, Setup, Signal};

const SHOP: &str = "shop/main";
const LAUNCHERS: [&str; 2] = ["in-process", "process"];

async fn three_replicas(launcher: &str) -> Vec<Server> {
    let setup =
        Setup::new().flags(&["--launcher", launcher, "--spare-workers", "1", "--reconciler-lease-ttl", "5s"]);
    join_all((0..3).map(async |_| setup.clone().fixed_address().start().await)).await
}

#[tokio::test]
async fn three_replicas_with_a_hundred_first_clients_each_cause_one_wake() {
    for launcher in LAUNCHERS {
        let replicas = three_replicas(launcher).await;
        replicas[0].client.create_database("shop").await.unwrap();
        let clients = replicas.iter().flat_map(|replica| (0..100).map(|_| replica.sql(SHOP, "SELECT 42")));
        assert_eq!(join_all(clients).await, [[["42"]]; 300]);
        let started = join_all(replicas.iter().map(|replica| replica.client.start("shop", "main"))).await;
        let started: Vec<_> =
            started.into_iter().map(|it| it.map(|it| (it.epoch.get(), it.endpoint)).unwrap()).collect();
        assert_eq!(started, [(); 3].map(|()| (1, Some(started[0].1.clone().unwrap()))), "{launcher}");
    }
}

#[tokio::test]
async fn a_rolling_restart_fails_no_query() {
    for launcher in LAUNCHERS {
        let mut replicas = three_replicas(launcher).await;
        let gateway = replicas[0].setup.gateway(&replicas.iter().collect::<Vec<_>>()).await;
        let load = Load::new(&gateway, &["a", "b", "c"]).await;
        let roll = async {
            for replica in &mut replicas {
                let before = replica.client.cluster().await.unwrap().replica;
                replica.signal(Signal::TERM);
                assert!(replica.exit().await.success());
                load.wait_for_writes().await;
                *replica = replica.setup.start().await;
                eventually("it is ready", async || replica.call("GET", "/readyz", "").await.0 == 200).await;
                assert_ne!(replica.client.cluster().await.unwrap().replica, before);
            }
        };
        load.during(&gateway, roll).await;
        assert_eq!(load.failures.take(), [] as [serde_json::Value; 0], "{launcher}");
        load.verify(&gateway).await;
        let epoch = replicas[0].client.status("a", "main").await.unwrap().lease.unwrap().epoch.get();
        assert_eq!(epoch == 1, launcher == "process");
    }
}

#[tokio::test]
async fn stop_reset_and_delete_reach_the_holder_from_any_replica() {
    for launcher in LAUNCHERS {
        let [holder, other, third] = &three_replicas(launcher).await[..] else { unreachable!() };
        holder.client.create_database("shop").await.unwrap();
        holder.sql(SHOP, "CREATE TABLE t AS SELECT 'main' AS v").await;
        third.until("shop", "main", LifecycleState::Idle).await;
        assert_eq!(other.client.stop("shop", "main").await.unwrap().state, LifecycleState::Cold);
        holder.until("shop", "main", LifecycleState::Cold).await;

        other.client.create_branch("shop", "pr", "main", dormouse::At::Head).await.unwrap();
        holder.sql("shop/pr", "UPDATE t SET v = 'pr'").await;
        other.client.reset_branch("shop", "pr", None).await.unwrap();
        assert_eq!(holder.sql("shop/pr", "SELECT v FROM t").await, [["main"]], "{launcher}");

        third.client.delete_database("shop").await.unwrap();
        let gone = holder.stream("shop/pr").execute("SELECT v FROM t").await.unwrap_err();
        assert_eq!(gone["code"], "not_found", "{launcher}");
        eventually("no worker is left", async || holder.setup.workers().is_empty()).await;
    }
}

#[tokio::test]
async fn replicas_agree_on_one_reconciler_and_replace_one_that_is_killed() {
    let mut replicas = three_replicas("in-process").await;
    for _ in 0..2 {
        let mut leader = None;
        eventually("they agree on one of them", async || {
            let views = join_all(replicas.iter().map(async |it| it.client.cluster().await.unwrap())).await;
            leader = views
                .iter()
                .position(|it| views.iter().all(|view| view.reconciler.as_ref() == Some(&it.replica)));
            leader.is_some()
        })
        .await;
        replicas.remove(leader.unwrap()).kill().await;
    }
}
