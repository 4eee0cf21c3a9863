//! Pods, nodes, controllers and the API server go away under load.

use axum::http::StatusCode;
use kube::api::{DeleteParams, EvictParams};

use super::*;
use crate::load::Load;
use crate::server::Signal;

#[tokio::test]
#[ignore = "needs Kubernetes"]
async fn a_pod_that_is_deleted_or_evicted_drains_and_one_that_is_killed_is_replaced_at_once_on_kubernetes() {
    let fixture = Fixture::start().await;
    // A wait for this lease would outlast the test's deadline.
    let server = fixture.setup().await.flags(&["--lease-ttl", "10m"]).start().await;
    let gateway = server.setup.gateway(&[&server]).await;
    let load = Load::new(&gateway, &["shop"]).await;
    let deletes = async {
        for is_eviction in [false, true] {
            let pod = fixture.writer_of("shop").await;
            let api = fixture.cluster.pods();
            if is_eviction {
                api.evict(&pod.name_any(), &EvictParams::default()).await.unwrap();
            } else {
                api.delete(&pod.name_any(), &DeleteParams::default()).await.unwrap();
            }
            eventually("it exits by itself", async || fixture.kubelet.process(&pod).exit_code == Some(0))
                .await;
            load.wait_for_writes().await;
        }
    };
    load.during(&gateway, deletes).await;
    assert_eq!((load.failures.take(), epoch(&server, "shop").await), (vec![], 3));

    fixture.kubelet.run_out_of_memory(&fixture.writer_of("shop").await);
    let status = server.status_when("shop", "status says why", |it| it.last_error.is_some()).await;
    assert!(status.last_error.as_ref().unwrap().contains("OOMKilled, exit code 137"), "{status:?}");
    fixture.running("", 0).await;
    load.verify(&gateway).await;
}

#[tokio::test]
#[ignore = "needs Kubernetes"]
async fn a_pod_on_a_lost_node_is_never_taken_for_dead_and_is_fenced_through_the_store_on_kubernetes() {
    let fixture = Fixture::start().await;
    let server = fixture.setup().await.flags(&["--lease-ttl", "5s"]).start().await;
    let gateway = server.setup.gateway(&[&server]).await;
    let load = Load::new(&gateway, &["shop"]).await;
    let loss = async {
        let lost = fixture.writer_of("shop").await;
        fixture.kubelet.lose(&lost);
        fixture
            .cluster
            .pods()
            .delete(&lost.name_any(), &DeleteParams::default().grace_period(0))
            .await
            .unwrap();
        // This wake comes after the delete in the watch, so the controller has seen that.
        server.client.create_database("other").await.unwrap();
        server.client.start("other", "main").await.unwrap();
        let fresh = server.setup.clone().flags(&["--cache-dir", "other"]).start().await;
        assert_eq!(fresh.client.start("shop", "main").await.unwrap().epoch.get(), 1);
        load.wait_for_writes().await;
        assert_eq!((load.failures.take(), fixture.pods("dormouse/database=shop").await), (vec![], vec![]));

        fixture.kubelet.signal(&lost, Signal::STOP);
        fixture.writer_of("shop").await;
        load.wait_for_writes().await;
        fixture.kubelet.signal(&lost, Signal::CONT);
        eventually("it finds itself fenced", async || fixture.kubelet.process(&lost).pid.is_none()).await;
    };
    load.during(&gateway, loss).await;
    for failure in load.failures.take() {
        assert!(
            ["outcome_unknown", "transaction_lost"].contains(&failure["code"].as_str().unwrap()),
            "{failure}"
        );
    }
    assert_eq!(epoch(&server, "shop").await, 2);
    load.verify(&gateway).await;
}

#[tokio::test]
#[ignore = "needs Kubernetes"]
async fn no_query_fails_while_the_api_server_and_the_controller_restart_on_kubernetes() {
    let mut fixture = Fixture::start().await;
    let setup =
        fixture.setup().await.flags(&["--idle-timeout", "10m", "--spare-workers", "1"]).fixed_address();
    let mut server = setup.start().await;
    let gateway = setup.gateway(&[&server]).await;
    let load = Load::new(&gateway, &["shop"]).await;
    for db in ["asleep", "spared", "stopped"] {
        server.client.create_database(db).await.unwrap();
    }
    let pod = fixture.writer_of("shop").await;
    fixture.running("dormouse/role=spare", 1).await;
    // It is too large for the spare, and starts after that has.
    server.client.scale("stopped", "main", "medium").await.unwrap();
    server.client.start("stopped", "main").await.unwrap();
    let restarts = async {
        fixture.cluster.kill_api_server().await;
        server.client.stop("stopped", "main").await.unwrap();
        gateway.sql("spared/main", "CREATE TABLE t (v)").await;
        server.client.stop("spared", "main").await.unwrap();
        load.wait_for_writes().await;
        server.kill().await;
        load.wait_for_writes().await;
        server = setup.start().await;
        assert!(server.log().contains("the API server does not answer"), "{}", server.log());
        assert_eq!(epoch(&server, "shop").await, 1);
        // A wake waits for the API server to come back.
        let (woken, ()) =
            tokio::join!(server.client.start("asleep", "main"), fixture.cluster.restart_api_server());
        assert_eq!(woken.unwrap().epoch.get(), 1);
    };
    load.during(&gateway, restarts).await;
    assert_eq!(load.failures.take(), [] as [Value; 0]);
    assert_eq!(fixture.writer_of("shop").await.uid(), pod.uid());
    load.verify(&gateway).await;
    fixture.running(WRITERS, 2).await;
    eventually("the two that stopped are removed", async || fixture.pods("").await.len() <= 3).await;
}

#[tokio::test]
#[ignore = "needs Kubernetes"]
async fn wakes_go_on_after_a_dropped_watch_a_410_throttling_and_a_lost_answer_on_kubernetes() {
    let fixture = Fixture::start().await;
    let proxy = Proxy::start(&fixture.cluster).await;
    let server = fixture.setup_through(&proxy.url).await.start().await;
    server.client.create_database("shop").await.unwrap();
    let wakes_once = async |epoch: u64| {
        assert_eq!(server.client.start("shop", "main").await.unwrap().epoch.get(), epoch);
        let names = Vec::from_iter(fixture.pods("").await.iter().map(Pod::name_any));
        assert!(names.len() == 1 && names[0].ends_with(&format!("-{epoch}")), "{names:?}");
        server.client.stop("shop", "main").await.unwrap();
        fixture.running("", 0).await;
    };
    wakes_once(1).await;

    proxy.drop_watches();
    wakes_once(2).await;
    assert!(proxy.count("list") == 1 && proxy.count("watch") >= 2, "it resumes with no list");

    for (status, epoch, lists) in [(StatusCode::OK, 3, 2), (StatusCode::GONE, 4, 3)] {
        proxy.controls().stale = Some(status);
        proxy.drop_watches();
        wakes_once(epoch).await;
        assert_eq!(proxy.count("list"), lists);
    }

    proxy.controls().throttled = 4;
    proxy.drop_watches();
    wakes_once(5).await;
    assert_eq!(proxy.controls().throttled, 0);

    let creates = proxy.count("create");
    proxy.controls().loses_answer = true;
    wakes_once(6).await;
    assert_eq!(proxy.count("create"), creates + 2);
}
