//! Batons, and what a stream outlives.

use dormouse_testkit::Verb;
use serde_json::Value::Null;
use serde_json::json;

use crate::fixture::*;

#[tokio::test]
async fn a_baton_is_good_once_and_only_on_its_branch() {
    let shop = Fixture::new().await;
    shop.create("other").await;
    let first = shop.open(&[]).await;
    let insert = json!([execute("INSERT INTO t VALUES (1)")]);
    let elsewhere =
        shop.post("/db/other/main/v3/pipeline", json!({"baton": first, "requests": insert})).await;
    elsewhere.assert_refused(400, "invalid_argument", "not one that other/main gave out");
    let text = first.as_str().unwrap();
    for forged in ["", "x", &text[4..], &text[..text.len() - 4], &text.to_uppercase()] {
        shop.pipeline(&json!(forged), insert.clone()).await.assert_refused(400, "invalid_argument", "baton");
    }
    let second = shop.pipeline(&first, insert.clone()).await.baton();
    shop.pipeline(&first, insert.clone()).await.assert_refused(400, "invalid_argument", "already used");
    shop.pipeline(&second, json!([close()])).await.response(0);
    shop.pipeline(&second, insert).await.assert_refused(400, "invalid_argument", "closed");
    assert_eq!(shop.query("SELECT count(*) FROM t").await, ["1"]);
}

#[tokio::test]
async fn a_second_request_at_once_is_refused_and_the_first_is_unharmed() {
    let shop = Fixture::new().await;
    let baton = shop.open(&[]).await;
    let insert = json!([execute("INSERT INTO t VALUES (1)")]);
    let commit = shop.writers.host.faults.stall(Verb::Put, "/log/");
    let (first, ()) = tokio::join!(shop.pipeline(&baton, insert.clone()), async {
        commit.reached().await;
        shop.pipeline(&baton, insert.clone()).await.assert_refused(
            400,
            "invalid_argument",
            "another request",
        );
        commit.open();
    });
    assert_eq!(shop.pipeline(&first.baton(), json!([execute("SELECT x FROM t")])).await.column(0), ["1"]);
}

#[tokio::test]
async fn a_stream_outside_a_transaction_outlives_sleep_with_its_state() {
    let shop = Fixture::new().await;
    let baton = shop.open(&["PRAGMA recursive_triggers = ON", "INSERT INTO t (rowid) VALUES (42)"]).await;
    let baton = shop.pipeline(&baton, json!([store_sql(1, "SELECT last_insert_rowid()")])).await.baton();
    shop.sleep().await;
    let answer =
        shop.pipeline(&baton, json!([execute_stored(1), execute("PRAGMA recursive_triggers")])).await;
    assert_eq!([answer.column(0), answer.column(1)], [["42"], ["1"]]);
}

#[tokio::test]
async fn a_stream_outside_a_transaction_costs_no_task() {
    let shop = Fixture::new().await;
    let tasks = || tokio::runtime::Handle::current().metrics().num_alive_tasks();
    let before = tasks();
    for _ in 0..50 {
        let baton = shop.open(&["BEGIN"]).await;
        shop.pipeline(&baton, json!([execute("COMMIT")])).await.baton();
    }
    tokio::task::yield_now().await;
    assert_eq!(shop.gateway.open_streams(), 50);
    assert!(tasks() < before + 10, "{before} tasks became {}", tasks());
}

#[tokio::test]
async fn a_stream_outlives_its_gateway_with_its_pragmas() {
    let mut shop = Fixture::new().await;
    let baton = shop.open(&["PRAGMA recursive_triggers = ON"]).await;
    let ask = json!([execute("PRAGMA recursive_triggers")]);
    let first = shop.gateway.clone();
    shop.restart();
    let answer = shop.pipeline(&baton, ask.clone()).await;
    assert_eq!(answer.column(0), ["1"]);
    shop.pipeline(&baton, ask.clone()).await.assert_refused(400, "invalid_argument", "already used");
    // Behind a load balancer, it may go back to a gateway that still has an older baton.
    shop.gateway = first;
    assert_eq!(shop.pipeline(&answer.baton(), ask).await.column(0), ["1"]);
    assert_eq!(shop.gateway.open_streams(), 1);
}

#[tokio::test]
async fn a_request_that_got_a_503_can_be_sent_again_as_it_was() {
    let shop = Fixture::new().await;
    let baton = shop.open(&[]).await;
    shop.sleep().await;
    shop.writers.host.faults.outage();
    let requests = json!([store_sql(1, "INSERT INTO t VALUES (1)"), execute_stored(1), close()]);
    tokio::time::pause();
    shop.pipeline(&baton, requests.clone()).await.assert_refused(503, "unavailable", "");
    shop.pipeline(&Null, json!([execute("SELECT 1")])).await.assert_refused(503, "unavailable", "");
    tokio::time::resume();
    assert_eq!(shop.gateway.open_streams(), 1);
    shop.writers.host.faults.heal();
    let answer = shop.pipeline(&baton, requests).await;
    assert_eq!(
        (&answer.response(0)["type"], &answer.result(1)["affected_row_count"]),
        (&json!("store_sql"), &json!(1))
    );
    assert_eq!(shop.gateway.open_streams(), 0);
}
