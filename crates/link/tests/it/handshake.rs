use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::*;

async fn send(pipe: &mut Box<dyn Pipe>, message: &impl serde::Serialize) {
    let body = rmp_serde::to_vec_named(message).unwrap();
    pipe.write_all(&[&(body.len() as u32).to_be_bytes(), &body[..]].concat()).await.unwrap();
}

/// The next message, with what is not text in it replaced.
async fn receive(pipe: &mut Box<dyn Pipe>) -> String {
    let mut body = vec![0; pipe.read_u32().await.unwrap() as usize];
    pipe.read_exact(&mut body).await.unwrap();
    String::from_utf8_lossy(&body).into_owned()
}

async fn greet(caller: &Caller, worker: &Worker, oldest: u32, newest: u32) -> Box<dyn Pipe> {
    let mut pipe = caller.network.dial(&worker.endpoint).await.unwrap();
    pipe.write_all(b"DORMOUSE").await.unwrap();
    let hello: Value = json!({
        "oldest": oldest, "newest": newest, "target": target("db"), "supervises": false, "nonce": [1, 2],
        "from_a_later_release": true,
    });
    send(&mut pipe, &hello).await;
    pipe
}

#[tokio::test(start_paused = true)]
async fn a_later_release_is_offered_this_version_unless_it_has_dropped_that() {
    let caller = Caller::new().await;
    let worker = caller.worker().await;
    let challenge = receive(&mut greet(&caller, &worker, 1, 7).await).await;
    assert!(challenge.contains("version\u{1}"), "{challenge}");
    let refusal = receive(&mut greet(&caller, &worker, 6, 7).await).await;
    assert!(refusal.contains("link versions 6 to 7 and the other 1 to 1; upgrade"), "{refusal}");
}

#[tokio::test(start_paused = true)]
async fn a_caller_without_the_secret_hears_only_a_refusal() {
    let caller = Caller::new().await;
    let worker = caller.worker().await;
    let mut pipe = greet(&caller, &worker, 1, 1).await;
    receive(&mut pipe).await;
    send(&mut pipe, &serde_bytes::Bytes::new(&[0; 32])).await;
    send(&mut pipe, &json!({"Hold": true})).await;
    assert!(receive(&mut pipe).await.contains("does not have this store's key"));
    assert_eq!(pipe.read(&mut [0]).await.unwrap(), 0);
    assert!(!worker.is_busy());
}

#[tokio::test(start_paused = true)]
async fn a_writer_of_another_store_is_not_taken_for_ours() {
    let caller = Caller::new().await;
    let worker = caller.worker().await;
    let elsewhere = Bucket::memory();
    // Hosts are seeded by their number, and the first makes the store's key.
    drop(elsewhere.connect());
    let strangers = Peers::new(elsewhere.host().await.store, Arc::new(caller.network.clone())).await.unwrap();
    let error = strangers.connect(&target("db"), &worker.endpoint, Role::Client).await.unwrap_err();
    assert!(error.message().contains("belongs to another store"), "{error}");
}

#[tokio::test(start_paused = true)]
async fn an_http_client_is_told_where_to_go_and_a_silent_one_is_dropped() {
    let caller = Caller::new().await;
    let worker = caller.worker().await;
    for (said, heard) in [("GET /v2 HTTP/1.1\r\n\r\n", "get the branch's URL"), ("", "")] {
        let mut pipe = caller.network.dial(&worker.endpoint).await.unwrap();
        let mut answer = String::new();
        pipe.write_all(said.as_bytes()).await.unwrap();
        tokio::time::timeout(TTL, pipe.read_to_string(&mut answer)).await.unwrap().unwrap();
        assert!(answer.contains(heard) && answer.starts_with("HTTP/1.1 401") != said.is_empty(), "{answer}");
    }
}
