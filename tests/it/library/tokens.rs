//! What checking a token asks of the store, and when a token stops working.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::http::Request;
use dormouse::{Api, NewToken};
use dormouse_testkit::{Bucket, Counters};
use tower::ServiceExt;

use super::Node;

/// A node, and a function that gives the HTTP status of a request with a token.
async fn node(bucket: &Bucket) -> (Node, impl AsyncFn(&str) -> u16) {
    let node = Node::join(bucket, |builder| builder.default_engine(Arc::new(Counters::default()))).await;
    let api =
        Api::builder(&node.controller).token("admin").public_sql_url("http://localhost").build().unwrap();
    let router = api.data_router();
    (node, async move |token: &str| {
        let probe = Request::get("/db/shop/main/v2").header("authorization", format!("Bearer {token}"));
        router.clone().oneshot(probe.body(Body::empty()).unwrap()).await.unwrap().status().as_u16()
    })
}

#[tokio::test(start_paused = true)]
async fn a_busy_token_costs_few_reads_a_wrong_one_none_and_a_revoked_one_stops_on_every_host() {
    let bucket = Bucket::memory();
    let (admin, _) = node(&bucket).await;
    let (other, status) = node(&bucket).await;
    admin.controller.create_database("shop").await.unwrap();
    let made = admin.controller.create_token("shop", NewToken::default()).await.unwrap();
    assert!(!format!("{made:?}").contains(&made.token));
    other.faults.take_requests();
    assert_eq!((status(&format!("{}0", made.token)).await, other.faults.take_requests().len()), (401, 0));
    for _ in 0..1000 {
        assert_eq!(status(&made.token).await, 200);
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    // Two objects at first, and again each second and a half.
    assert_eq!(other.faults.take_requests().len(), 14);

    let later = admin.controller.create_token("shop", NewToken::default()).await.unwrap();
    assert_eq!(status(&later.token).await, 200);
    admin.controller.revoke_token("shop", &made.info.id).await.unwrap();
    assert_eq!((status(&made.token).await, status(&later.token).await), (401, 200));
}

#[tokio::test(start_paused = true)]
async fn a_token_does_not_open_a_later_database_of_the_same_name() {
    let bucket = Bucket::memory();
    let (node, status) = node(&bucket).await;
    node.controller.create_database("shop").await.unwrap();
    let old = node.controller.create_token("shop", NewToken::default()).await.unwrap();
    assert_eq!(status(&old.token).await, 200);
    node.controller.delete_database("shop").await.unwrap();
    node.controller.create_database("shop").await.unwrap();
    assert_eq!(status(&old.token).await, 401);
    let new = node.controller.create_token("shop", NewToken::default()).await.unwrap();
    assert_eq!((status(&new.token).await, status(&old.token).await), (200, 401));
}
