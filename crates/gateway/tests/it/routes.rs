//! Paths, right and wrong, and what wakes a branch.

use axum::body::Body;
use axum::http::Request;
use serde_json::Value::Null;
use serde_json::json;

use crate::fixture::*;

#[tokio::test]
async fn what_needs_no_engine_wakes_nothing() {
    let shop = Fixture::new().await;
    let baton = shop.open(&["SELECT 1"]).await;
    let wakes = shop.wakes();
    for (version, status) in [("v2", 200), ("v3", 200), ("v3-protobuf", 200)] {
        let probe = Request::get(format!("/db/shop/main/{version}")).body(Body::empty()).unwrap();
        assert_eq!(send(&shop.gateway.router(), probe).await.status, status);
    }
    let baton = shop.pipeline(&baton, json!([])).await.baton();
    let answer = shop.pipeline(&baton, json!([store_sql(1, "SELECT 1"), get_autocommit(), close()])).await;
    assert_eq!(answer.response(1)["is_autocommit"], true);
    assert_eq!((shop.wakes(), shop.gateway.open_streams()), (wakes, 0));
}

#[tokio::test]
async fn a_database_that_does_not_exist_is_a_404_that_leaves_nothing() {
    let shop = Fixture::new().await;
    for path in ["/db/nope/main/v2/pipeline", "/db/shop/nope/v2/pipeline"] {
        for requests in [json!([execute("CREATE TABLE t (x)")]), json!([execute("SELECT 1"), close()])] {
            shop.post(path, json!({"requests": requests})).await.assert_refused(404, "not_found", "nope");
        }
        let baton = shop.post(path, json!({"requests": []})).await.baton();
        let body = json!({"baton": baton, "requests": [execute("SELECT 1")]});
        for _ in 0..2 {
            shop.post(path, &body).await.assert_refused(404, "not_found", "nope");
        }
    }
    assert_eq!(shop.gateway.open_streams(), 0);
    shop.create("nope").await;
}

#[tokio::test]
async fn a_wrong_path_is_refused_with_the_cure_and_wakes_nothing() {
    let shop = Fixture::new().await;
    let wakes = shop.wakes();
    let body = json!({"baton": Null, "requests": [execute("DROP TABLE t")]});
    for (path, status, code, words) in [
        ("/db/shop/v2/pipeline", 404, "not_found", "trailing slash; end the URL with /db/shop/BRANCH/"),
        ("/db/shop/v3/cursor", 404, "not_found", "trailing slash"),
        ("/db/v2/pipeline", 404, "not_found", "names no database"),
        ("/v2/pipeline", 404, "not_found", "/db/DB/BRANCH/"),
        ("/db/shop/main/v4/pipeline", 404, "not_found", "POST to v2/pipeline"),
        ("/db/shop/main/v1/execute", 400, "invalid_argument", "give \"stmt\""),
        ("/db/shop/main/v3-protobuf/pipeline", 400, "invalid_argument", "in Protobuf"),
        ("/v1/db", 404, "not_found", "control API"),
        ("/db/my%20shop/main/v2/pipeline", 400, "invalid_argument", "try \"my-shop\""),
        ("/db/shop/..%2Fmain/v2/pipeline", 400, "invalid_argument", "not a valid branch name"),
        ("/db/%ff/main/v2/pipeline", 400, "invalid_argument", "not UTF-8"),
        ("/db/shop/main/v2", 405, "invalid_argument", "takes GET"),
    ] {
        shop.post(path, &body).await.assert_refused(status, code, words);
    }
    let upgrade = Request::get("/").header("upgrade", "WebSocket").body(Body::empty()).unwrap();
    send(&shop.gateway.router(), upgrade).await.assert_refused(404, "not_found", "names no branch");
    assert_eq!(shop.wakes(), wakes);
}

#[tokio::test]
async fn a_host_can_nest_the_router() {
    let shop = Fixture::new().await;
    let router = axum::Router::new().nest("/regions/{region}", shop.gateway.router());
    let body = json!({"requests": [execute("SELECT 7")]}).to_string();
    let request = Request::post(format!("/regions/eu{PIPELINE}")).body(Body::from(body)).unwrap();
    assert_eq!(send(&router, request).await.column(0), ["7"]);
}
