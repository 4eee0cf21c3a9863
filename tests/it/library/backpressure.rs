//! Answers leave no faster than their clients read.

use std::sync::Arc;

use axum::body::{Body, BodyDataStream};
use axum::http::Request;
use dormouse::sqlite::{Limits, SqliteEngine};
use dormouse::{Api, GatewayLimits, LifecycleState};
use dormouse_testkit::{MemoryNetwork, Verb, eventually};
use futures::StreamExt;
use serde_json::{Value, json};
use tower::ServiceExt;

use super::*;

const MB: usize = 1 << 20;
const ENDLESS: &str =
    "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT i, hex(zeroblob(500)) FROM n";

/// A node that runs `db`, and the data port of another, which reaches it over the link.
async fn across_the_link(max_result_bytes: usize, transaction_timeout: Duration) -> (Node, Api) {
    let bucket = Bucket::memory();
    let network = MemoryNetwork::default();
    let mut limits = Limits::default();
    limits.max_result_bytes = max_result_bytes;
    let near = Node::join(&bucket, |it| it.network(Arc::new(network.another_host()))).await;
    let far = Node::join(&bucket, |it| {
        let engine = Arc::new(SqliteEngine::new().with_limits(limits));
        it.network(Arc::new(network)).advertise_url("http://far.invalid").engine(engine)
    });
    let far = far.await;
    far.seed("db", 3000).await;
    far.count("db").await;
    (far, api(&near, transaction_timeout))
}

fn api(node: &Node, transaction_timeout: Duration) -> Api {
    let mut limits = GatewayLimits::default();
    limits.transaction_timeout = transaction_timeout;
    Api::builder(&node.controller).public_sql_url("http://localhost").gateway_limits(limits).build().unwrap()
}

async fn send(api: &Api, method: &str, route: &str, body: Option<Value>) -> BodyDataStream {
    let request =
        Request::builder().method(method).uri(format!("/db/db/main/{route}")).header("host", "localhost");
    let body = body.map_or(Body::empty(), |body| body.to_string().into());
    let response = api.data_router().oneshot(request.body(body).unwrap()).await.unwrap();
    assert_eq!(response.status(), 200);
    response.into_body().into_data_stream()
}

async fn execute(api: &Api, baton: &Value, sql: &str) -> BodyDataStream {
    let requests = json!([{"type": "execute", "stmt": {"sql": sql}}, {"type": "get_autocommit"}]);
    send(api, "POST", "v3/pipeline", Some(json!({"baton": baton, "requests": requests}))).await
}

async fn cursor(api: &Api, sql: &str) -> BodyDataStream {
    send(api, "POST", "v3/cursor", Some(json!({"batch": {"steps": [{"stmt": {"sql": sql}}]}}))).await
}

/// At least this many bytes, or all that are left.
async fn read(body: &mut BodyDataStream, bytes: usize) -> Vec<u8> {
    let mut read = Vec::new();
    while read.len() < bytes
        && let Some(chunk) = body.next().await
    {
        read.extend(chunk.unwrap());
    }
    read
}

fn lines(body: &[u8]) -> Vec<Value> {
    serde_json::Deserializer::from_slice(body).into_iter().map(Result::unwrap).collect()
}

#[tokio::test]
async fn a_read_goes_only_a_few_parts_ahead_of_its_client_and_is_ended_if_that_stalls() {
    let (far, api) = across_the_link(usize::MAX, Duration::from_secs(2)).await;
    let mut body = execute(&api, &Value::Null, ENDLESS).await;
    let start = read(&mut body, 3 * MB).await;
    let is_idle = async || far.controller.status("db", "main").await.unwrap().state == LifecycleState::Idle;
    eventually("the read is ended", is_idle).await;
    let remainder = read(&mut body, usize::MAX).await;
    assert!(remainder.len() < MB, "{} bytes were kept for it", remainder.len());
    let result = lines(&[start, remainder].concat())[0]["results"][0].take();
    assert_eq!(result["type"], "error");
    assert!(
        result["error"]["message"].as_str().unwrap().contains("was not read for 2s"),
        "{}",
        result["error"]
    );
}

#[tokio::test]
async fn a_read_in_parts_is_whole_and_its_stream_can_write_meanwhile() {
    let (far, api) = across_the_link(64 * MB, Duration::from_secs(60)).await;
    let mut body = cursor(&api, "SELECT id, v FROM t").await;
    let start = read(&mut body, 1).await;
    let baton = lines(start.split(|byte| *byte == b'\n').next().unwrap())[0]["baton"].take();
    let deleted = read(&mut execute(&api, &baton, "DELETE FROM t").await, usize::MAX).await;
    assert_eq!(lines(&deleted)[0]["results"][0]["response"]["result"]["affected_row_count"], 3000);
    assert_eq!(far.count("db").await, 0);

    let entries = lines(&[start, read(&mut body, usize::MAX).await].concat());
    assert_eq!([&entries[1]["cols"][1]["name"], &entries[3002]["type"]], ["v", "step_end"]);
    assert!((1..=3000).all(|id| entries[id + 1]["row"][0]["value"] == id.to_string().as_str()));

    let whole =
        read(&mut execute(&api, &Value::Null, &format!("{ENDLESS} LIMIT 2000")).await, usize::MAX).await;
    let results = lines(&whole)[0]["results"].take();
    assert_eq!(results[0]["response"]["result"]["rows"].as_array().unwrap().len(), 2000);
    assert_eq!((&results[0]["type"], &results[1]["response"]["is_autocommit"]), (&json!("ok"), &json!(true)));
}

#[tokio::test]
async fn a_read_that_fails_after_its_first_rows_says_why_and_one_that_is_dropped_ends() {
    let (far, api) = across_the_link(2 * MB, Duration::from_secs(600)).await;
    let last = lines(&read(&mut cursor(&api, ENDLESS).await, usize::MAX).await).pop().unwrap();
    assert_eq!([&last["type"], &last["error"]["code"]], ["step_error", "too_large"]);
    let results =
        lines(&read(&mut execute(&api, &Value::Null, ENDLESS).await, usize::MAX).await)[0]["results"].take();
    assert_eq!([&results[0]["error"]["code"], &results[1]["type"]], ["too_large", "ok"]);

    // More than may pause at once, so that the last are gathered.
    let mut bodies = Vec::new();
    for _ in 0..6 {
        bodies.push(cursor(&api, &format!("{ENDLESS} LIMIT 1900")).await);
    }
    assert_eq!(far.count("db").await, 3000);
    assert_eq!(lines(&read(&mut bodies[5], usize::MAX).await).len(), 1903);
    let state = async || far.controller.status("db", "main").await.unwrap().state;
    assert_eq!(state().await, LifecycleState::Active);
    drop(bodies);
    eventually("the reads have ended", async || state().await == LifecycleState::Idle).await;
}

#[tokio::test]
async fn an_export_reads_the_store_only_a_little_ahead_of_its_client() {
    let bucket = Bucket::memory();
    Node::join(&bucket, |it| it).await.seed("db", 30_000).await;
    let node = Node::join(&bucket, |it| it).await;
    let fetched = || {
        let requests = node.faults.take_requests();
        requests.iter().filter(|it| it.is(Verb::Get, "/layers/")).map(|it| it.bytes as usize).sum::<usize>()
    };
    let mut body = send(&api(&node, Duration::from_secs(60)), "GET", "export", None).await;
    let start = read(&mut body, MB).await.len();
    tokio::time::pause();
    tokio::time::sleep(Duration::from_secs(1)).await;
    tokio::time::resume();
    let ahead = fetched();
    assert!(start + read(&mut body, usize::MAX).await.len() > 30_000_000);
    let later = fetched();
    assert!(ahead < later, "{ahead} bytes were fetched ahead, and {later} later");
}
