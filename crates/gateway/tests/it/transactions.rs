//! Transactions that span requests, and each way to lose one.

use std::time::Duration;

use dormouse_core::{Error, ErrorCode};
use dormouse_testkit::{Verb, eventually};
use dormouse_writer::{ActivityExt, Drain};
use serde_json::{Value, json};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};

use crate::fixture::*;

const BEGUN: &[&str] = &["BEGIN", "INSERT INTO t VALUES (1)"];

/// Moves the clock a second at a time, so that heartbeats keep up.
async fn advance_clock(seconds: u32) {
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
        advance_clock(10).await;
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
    advance_clock(16).await;
    shop.sleep().await;
    assert_lost(&shop, &baton).await;
}

#[tokio::test]
async fn a_transaction_is_lost_with_its_writer() {
    let shop = Fixture::new().await;
    let baton = shop.open(BEGUN).await;
    let writer = shop.writer().await;
    writer.activity().drain(Drain::Force);
    advance_clock(6).await;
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
    advance_clock(16).await;
    shop.open(&[]).await;
    assert_lost(&shop, &baton).await;
}

/// Ends the writer, and lets no other start until the store is healed.
async fn lose_writer(shop: &Fixture) {
    let writer = shop.writer().await;
    writer.kill(Error::new(ErrorCode::Crashed, "killed"));
    writer.ended().await;
    shop.writers.host.faults.outage();
    tokio::time::pause();
}

fn heal(shop: &Fixture) {
    tokio::time::resume();
    shop.writers.host.faults.heal();
}

#[tokio::test]
async fn a_transaction_that_cannot_reach_a_writer_keeps_its_stream_on_every_route() {
    let shop = Fixture::new().await;
    let baton = shop.open(BEGUN).await;
    lose_writer(&shop).await;
    let insert = "INSERT INTO t VALUES (2)";
    let steps = json!([{"stmt": {"sql": insert}}, {"stmt": {"sql": "SELECT 1"}, "condition": {"type": "is_autocommit"}}]);
    let cursor =
        shop.post("/db/shop/main/v3/cursor", json!({"baton": baton, "batch": {"steps": steps}})).await;
    let lines: Vec<Value> = cursor.text.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(
        (cursor.status, lines.len(), &lines[1]["error"]["code"]),
        (200, 2, &json!("transaction_lost"))
    );
    let requests = json!([{"type": "describe", "sql": insert}, execute(insert), get_autocommit()]);
    let answer = shop.pipeline(&lines[0]["baton"], requests).await;
    assert_eq!([answer.code(0), answer.code(1)], ["transaction_lost"; 2]);
    assert_eq!(answer.response(2)["is_autocommit"], false);
    heal(&shop);
    assert_lost(&shop, &answer.baton()).await;
}

#[tokio::test]
async fn a_lost_transaction_ends_at_a_commit_or_a_rollback_with_no_writer() {
    for (end, status) in [("COMMIT", "error"), ("ROLLBACK", "ok")] {
        let shop = Fixture::new().await;
        let baton = shop.open(BEGUN).await;
        lose_writer(&shop).await;
        let answer = shop.pipeline(&baton, json!([execute(end), get_autocommit()])).await;
        assert_eq!(answer.json["results"][0]["type"], status);
        assert!(end == "ROLLBACK" || answer.code(0) == "transaction_lost", "a retry would commit nothing");
        assert_eq!(answer.response(1)["is_autocommit"], true);
        heal(&shop);
        let answer = shop.pipeline(&answer.baton(), json!([execute("SELECT count(*) FROM t")])).await;
        assert_eq!(answer.column(0), ["0"]);
    }
}

#[tokio::test]
async fn a_stream_keeps_its_pragmas_through_an_outage() {
    let shop = Fixture::new().await;
    let baton = shop.open(&["PRAGMA foreign_keys = OFF"]).await;
    let ask = json!([execute("PRAGMA foreign_keys")]);
    lose_writer(&shop).await;
    let answer = shop.pipeline(&baton, ask.clone()).await;
    assert_eq!(answer.code(0), "unavailable");
    heal(&shop);
    assert_eq!(shop.pipeline(&answer.baton(), ask).await.column(0), ["0"]);
}

#[tokio::test]
async fn a_body_that_cannot_be_used_fails_its_requests_and_leaves_the_transaction_open() {
    let shop = Fixture::with(|limits| {
        limits.max_request_bytes = 2000;
        limits.max_statements = 3;
    })
    .await;
    let baton = shop.open(BEGUN).await;
    let text = |text: &str| {
        format!(
            r#"{{"type":"execute","stmt":{{"sql":"SELECT ?","args":[{{"type":"text","value":"{text}"}}]}}}}"#
        )
    };
    for (requests, code) in [
        (vec![text("\\ud800"), text("")], "invalid_argument"),
        (vec![text(&"x".repeat(3000)), text("")], "too_large"),
        (vec![text(&"x".repeat(30_000))], "too_large"),
        (
            vec![
                r#"{"type":"batch","batch":{"steps":[STEP,STEP,STEP,STEP]}}"#
                    .replace("STEP", r#"{"stmt":{"sql":""}}"#),
            ],
            "too_large",
        ),
    ] {
        let answer =
            shop.post(PIPELINE, format!(r#"{{"baton":{baton},"requests":[{}]}}"#, requests.join(","))).await;
        assert_eq!((answer.status, answer.baton()), (200, baton.clone()));
        assert_eq!(answer.json["results"].as_array().unwrap().len(), requests.len());
        assert!((0..requests.len()).all(|index| answer.code(index) == code), "{}", answer.text);
    }
    shop.pipeline(&baton, json!([execute("COMMIT")])).await.result(0);
    assert_eq!(shop.query("SELECT x FROM t").await, ["1"]);
}

#[tokio::test]
async fn a_baton_in_a_transaction_that_is_used_twice_or_finds_no_room_leads_to_a_lost_one() {
    let mut shop = Fixture::with(|limits| limits.max_streams = 1).await;
    let baton = shop.open(BEGUN).await;
    let insert = json!([execute("INSERT INTO t VALUES (2)")]);
    let next = shop.pipeline(&baton, insert.clone()).await.baton();
    let again = shop.pipeline(&baton, insert.clone()).await;
    assert_eq!(again.code(0), "transaction_lost");
    assert_eq!(shop.pipeline(&baton, json!([execute("COMMIT")])).await.code(0), "outcome_unknown");
    // The first stream has the only slot.
    let crowded = shop.pipeline(&again.baton(), insert).await;
    assert_eq!(crowded.code(0), "transaction_lost");
    shop.pipeline(&next, json!([execute("ROLLBACK")])).await.result(0);
    shop.restart();
    assert_lost(&shop, &crowded.baton()).await;
}

#[tokio::test]
async fn or_rollback_loses_the_transaction_of_a_client_that_cannot_ask_about_it() {
    let shop = Fixture::new().await;
    let requests =
        json!([execute("INSERT OR ROLLBACK INTO t (rowid) VALUES (1)"), execute("INSERT INTO t VALUES (2)")]);
    let body = json!({"baton": shop.open(BEGUN).await, "requests": requests});
    let answer = shop.post("/db/shop/main/v2/pipeline", body).await;
    assert_eq!([answer.code(0), answer.code(1)], ["SQLITE_CONSTRAINT", "transaction_lost"]);
    assert_lost(&shop, &answer.baton()).await;

    let answer = shop.pipeline(&shop.open(BEGUN).await, json!([requests[0], get_autocommit()])).await;
    assert_eq!(answer.response(1)["is_autocommit"], true);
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
