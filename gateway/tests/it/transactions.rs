//! Transactions that span requests, and each way to lose one.

use std::time::Duration;

use dormouse_testkit::{Verb, eventually};
use dormouse_wire::{Error, ErrorCode};
use dormouse_writer::Drain;
use serde_json::{Value, json};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};

use crate::fixture::*;

const BEGUN: &[&str] = &["BEGIN", "INSERT INTO t VALUES (1)"];

/// Moves the clock a second at a time, so that heartbeats keep up.
async fn pass(seconds: u32) {
    tokio::time::pause();
    for _ in 0..seconds {
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
    tokio::time::resume();
}

/// No statement runs until the client has ended the transaction, and then the stream works again.
async fn assert_lost(shop: &Fixture, baton: &Value) {
    let insert = "INSERT INTO t VALUES (2)";
    let requests = json!([
        get_autocommit(),
        execute(insert),
        {"type": "sequence", "sql": insert},
        {"type": "batch", "batch": {"steps": [{"stmt": {"sql": insert}}]}},
        get_autocommit(),
    ]);
    let answer = shop.pipeline(baton, requests).await;
    assert_eq!([answer.code(1), answer.code(2)], ["transaction_lost"; 2]);
    assert_eq!(answer.result(3)["step_errors"][0]["code"], "transaction_lost");
    assert_eq!([&answer.response(0)["is_autocommit"], &answer.response(4)["is_autocommit"]], [false; 2]);
    let requests = json!([execute(insert), execute("COMMIT"), execute("SELECT count(*) FROM t")]);
    let answer = shop.pipeline(&answer.baton(), requests).await;
    assert_eq!([answer.code(0), answer.code(1)], ["transaction_lost"; 2]);
    assert_eq!(answer.column(2), ["0"]);
}

#[tokio::test]
async fn a_transaction_holds_the_branch_and_may_pause_again_and_again() {
    let shop = Fixture::new().await;
    let mut baton = shop.open(BEGUN).await;
    for _ in 0..3 {
        pass(10).await;
        assert!(shop.is_busy().await);
        baton = shop.pipeline(&baton, json!([execute("INSERT INTO t VALUES (1)")])).await.baton();
    }
    shop.pipeline(&baton, json!([execute("COMMIT")])).await.result(0);
    shop.sleep().await;
    assert_eq!(shop.query("SELECT count(*) FROM t").await, ["4"]);
}

#[tokio::test]
async fn an_abandoned_transaction_is_rolled_back_and_lets_the_branch_sleep() {
    let shop = Fixture::new().await;
    let baton = shop.open(BEGUN).await;
    pass(16).await;
    shop.sleep().await;
    assert_lost(&shop, &baton).await;
}

#[tokio::test]
async fn a_transaction_is_lost_with_its_writer() {
    let shop = Fixture::new().await;
    let baton = shop.open(BEGUN).await;
    let writer = shop.writer().await;
    writer.activity().drain(Drain::Force);
    pass(6).await;
    writer.ended().await;
    assert_lost(&shop, &baton).await;
}

#[tokio::test]
async fn a_transaction_is_lost_with_its_gateway() {
    let mut shop = Fixture::new().await;
    let baton = shop.open(BEGUN).await;
    shop.restart();
    shop.sleep().await;
    assert_lost(&shop, &baton).await;
}

#[tokio::test]
async fn a_lost_transaction_stays_lost_when_its_stream_is_evicted() {
    let shop = Fixture::with(|limits| limits.max_streams = 1).await;
    let baton = shop.open(BEGUN).await;
    pass(16).await;
    shop.open(&[]).await;
    assert_lost(&shop, &baton).await;
}

#[tokio::test]
async fn a_commit_that_cannot_reach_a_writer_is_not_offered_for_retry() {
    let shop = Fixture::new().await;
    let baton = shop.open(BEGUN).await;
    let writer = shop.writer().await;
    writer.kill(Error::new(ErrorCode::Crashed, "killed"));
    writer.ended().await;
    shop.writers.host.faults.outage();
    tokio::time::pause();
    let answer = shop.pipeline(&baton, json!([execute("COMMIT"), close()])).await;
    tokio::time::resume();
    answer.assert_refused(409, "transaction_lost", "ROLLBACK");
    shop.writers.host.faults.heal();
    assert_lost(&shop, &baton).await;
}

#[tokio::test]
async fn closing_a_stream_rolls_back() {
    let shop = Fixture::new().await;
    let baton = shop.open(BEGUN).await;
    shop.pipeline(&baton, json!([close()])).await.response(0);
    shop.open(&["INSERT INTO t VALUES (2)"]).await;
    shop.pipeline(&Value::Null, json!([execute("BEGIN"), execute("DELETE FROM t"), close()])).await.result(1);
    shop.sleep().await;
    assert_eq!(shop.query("SELECT x FROM t").await, ["2"]);
}

#[tokio::test]
async fn a_client_that_disconnects_leaves_no_transaction_and_no_hold() {
    let shop = Fixture::with(|limits| limits.transaction_timeout = Duration::from_secs(3600)).await;
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(axum::serve(listener, shop.gateway.router()).into_future());

    let commit = shop.writers.host.faults.stall(Verb::Put, "/log/");
    let requests = ["INSERT INTO t VALUES (1)", "BEGIN", "INSERT INTO t VALUES (2)"].map(execute);
    let body = json!({"requests": requests}).to_string();
    let request =
        format!("POST {PIPELINE} HTTP/1.1\r\nhost: x\r\ncontent-length: {}\r\n\r\n{body}", body.len());
    let mut client = TcpStream::connect(address).await.unwrap();
    client.write_all(request.as_bytes()).await.unwrap();
    commit.reached().await;
    assert_eq!(shop.gateway.open_streams(), 1);
    drop(client);
    eventually("the stream is gone", async || shop.gateway.open_streams() == 0).await;
    commit.open();
    shop.sleep().await;
    assert_eq!(shop.query("SELECT x FROM t").await, ["1"]);
}

#[tokio::test]
async fn a_request_that_is_dropped_loses_its_transaction() {
    let shop = Fixture::new().await;
    let baton = shop.open(BEGUN).await;
    let slow =
        "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT 500000) SELECT max(i) FROM n";
    let mut request = Box::pin(shop.pipeline(&baton, json!([execute(slow)])));
    assert!(futures::poll!(&mut request).is_pending());
    drop(request);
    shop.sleep().await;
    assert_lost(&shop, &baton).await;
}
