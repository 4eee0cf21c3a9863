//! What happens at each limit.

use std::convert::Infallible;

use axum::body::Body;
use axum::http::Request;
use futures::stream;
use serde_json::Value::Null;
use serde_json::json;

use crate::fixture::*;

#[tokio::test]
async fn a_request_of_16_mib_is_served() {
    let shop = Fixture::new().await;
    let args = json!([{"type": "text", "value": "TEXT"}]);
    let body = json!({"requests": [{"type": "execute", "stmt": {"sql": "SELECT length(?)", "args": args}}]});
    let answer = shop.post(PIPELINE, body.to_string().replace("TEXT", &"x".repeat(16 << 20))).await;
    assert_eq!(answer.column(0), ["16777216"]);
}

#[tokio::test]
async fn a_body_over_the_limit_is_a_413_even_if_it_never_ends() {
    let shop = Fixture::with(|limits| limits.max_request_bytes = 1000).await;
    assert_eq!(shop.post(PIPELINE, format!("{:1000}", r#"{"requests":[]}"#)).await.status, 200);
    let endless = Body::from_stream(stream::repeat(Ok::<_, Infallible>(" ")));
    for body in [Body::from(" ".repeat(1001)), Body::from(" ".repeat(100_000)), endless] {
        let answer = send(&shop.gateway.router(), Request::post(PIPELINE).body(body).unwrap()).await;
        answer.assert_refused(413, "too_large", "1000 bytes");
    }
}

#[tokio::test]
async fn a_body_that_stalls_is_given_up() {
    let shop = Fixture::new().await;
    tokio::time::pause();
    let stalled = Body::from_stream(stream::pending::<Result<String, Infallible>>());
    let answer = send(&shop.gateway.router(), Request::post(PIPELINE).body(stalled).unwrap()).await;
    answer.assert_refused(400, "invalid_argument", "stalled for 30s");
}

#[tokio::test]
async fn the_longest_idle_stream_makes_room_and_can_come_back() {
    let shop = Fixture::with(|limits| limits.max_streams = 3).await;
    let open = async || shop.pipeline(&Null, json!([store_sql(1, "SELECT 1")])).await.baton();
    let transaction = shop.open(&["BEGIN"]).await;
    let older = open().await;
    let newer = open().await;
    open().await;
    assert_eq!(shop.gateway.open_streams(), 3);
    assert_eq!(shop.pipeline(&newer, json!([execute_stored(1)])).await.column(0), ["1"]);
    let answer = shop.pipeline(&older, json!([execute_stored(1), execute("SELECT 2")])).await;
    assert_eq!((answer.code(0), answer.column(1)), ("invalid_argument", vec!["2".to_owned()]));
    shop.pipeline(&transaction, json!([execute("COMMIT")])).await.result(0);
}

#[tokio::test]
async fn a_stream_is_refused_only_when_all_are_in_use() {
    let shop = Fixture::with(|limits| limits.max_streams = 2).await;
    let first = shop.open(&["BEGIN"]).await;
    let _second = shop.open(&["BEGIN"]).await;
    shop.pipeline(&Null, json!([])).await.assert_refused(429, "overloaded", "all 2 streams");
    assert_eq!(shop.query("SELECT 1").await, ["1"]);
    shop.pipeline(&first, json!([execute("COMMIT")])).await.result(0);
    shop.open(&["SELECT 1"]).await;
}

#[tokio::test]
async fn one_databases_transactions_leave_some_streams_for_the_others() {
    let shop = Fixture::with(|limits| limits.max_streams = 16).await;
    for _ in 0..14 {
        shop.open(&["BEGIN"]).await;
    }
    shop.pipeline(&Null, json!([])).await.assert_refused(429, "overloaded", "most of the server's streams");
}

#[tokio::test]
async fn stored_sql_is_bounded_in_each_stream_and_over_all() {
    let shop = Fixture::with(|limits| {
        limits.max_stored_sql = 2;
        limits.max_stored_sql_bytes = 1000;
        limits.max_idle_sql_bytes = 2000;
        limits.max_request_bytes = 2000;
    })
    .await;
    let long = format!("{:900}", "SELECT 1");
    let requests = json!([
        store_sql(1, &long),
        store_sql(1, ""),
        store_sql(2, &long[..101]),
        store_sql(2, ""),
        store_sql(3, ""),
        {"type": "close_sql", "sql_id": 2},
        store_sql(3, &long[..100]),
    ]);
    let answer = shop.pipeline(&Null, requests).await;
    assert_eq!(
        [answer.code(1), answer.code(2), answer.code(4)],
        ["invalid_argument", "too_large", "too_large"]
    );
    assert_eq!([answer.response(3), answer.response(6)], [0, 1].map(|_| json!({"type": "store_sql"})));
    let answer = shop.pipeline(&answer.baton(), json!(vec![execute_stored(1); 9])).await;
    assert_eq!((answer.column(7).len(), answer.code(8)), (1, "too_large"));
    for _ in 0..5 {
        shop.pipeline(&Null, json!([store_sql(1, &long)])).await.response(0);
    }
    assert_eq!(shop.gateway.open_streams(), 2);
}

#[tokio::test]
async fn statements_and_the_depth_of_conditions_are_bounded() {
    let shop = Fixture::with(|limits| limits.max_statements = 3).await;
    let batch = json!({"type": "batch", "batch": {"steps": vec![json!({"stmt": {"sql": "SELECT 1"}}); 3]}});
    shop.pipeline(&Null, json!([batch])).await.result(0);
    shop.pipeline(&Null, json!([batch, execute("")])).await.assert_refused(413, "too_large", "4 statements");
    let nested = async |depth: usize| {
        let open = r#"{"type":"and","conds":["#.repeat(depth - 1);
        let close = "]}".repeat(depth - 1);
        let step =
            format!(r#"{{"stmt":{{"sql":"SELECT 1"}},"condition":{open}{{"type":"is_autocommit"}}{close}}}"#);
        shop.post(PIPELINE, format!(r#"{{"requests":[{{"type":"batch","batch":{{"steps":[{step}]}}}}]}}"#))
            .await
    };
    assert!(nested(32).await.result(0)["step_results"][0].is_object());
    for depth in [33, 100_000] {
        nested(depth).await.assert_refused(413, "too_large", "more than 32 deep");
    }
}
