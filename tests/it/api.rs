//! The control API's routes, and the `Client` beside the `Controller`.

use std::time::Duration;

use dormouse::{
    Api, At, BranchControl, BranchUpdate, Client, Controller, ErrorCode, LifecycleState, Lsn, NewBranch,
    NewDatabase, Page,
};
use serde_json::json;

use crate::server::{Server, answer, http};

#[tokio::test]
async fn a_database_goes_through_every_route() {
    let server = Server::with_shop(&[]).await;
    let url = format!("{}/db/shop/main/", server.sql_url);
    assert_eq!(server.call("GET", "/v1/db/Shop/main/url", "").await, (200, json!({"url": url})));
    assert_eq!(server.call("GET", "/v1/instances", "").await, (200, json!({"instances": []})));

    let (status, started) = server.call("POST", "/v1/db/shop/main/start", "").await;
    assert!(started["timing"]["queued_ms"].is_number(), "{started}");
    let expected = json!({
        "db": "shop", "branch": "main", "epoch": 1, "url": url, "coalesced": false, "timing": started["timing"],
        "endpoint": started["endpoint"],
    });
    assert_eq!((status, &started), (200, &expected));
    let (_, status) = server.call("GET", "/v1/db/shop/main/status", "").await;
    assert_eq!(status["lease"]["endpoint"].as_str(), Some(started["endpoint"].as_str().unwrap()));
    assert_eq!(server.call("GET", "/v1/instances", "").await.1["instances"][0]["db"], "shop");
    assert_eq!(server.call("POST", "/v1/db/shop/main/stop", r#"{"force": true}"#).await.1["state"], "cold");

    let copy = json!({"name": "copy", "engine": "sqlite"});
    assert_eq!(
        server.call("POST", "/v1/db", r#"{"name": "Copy", "template": "shop"}"#).await,
        (201, copy.clone())
    );
    assert_eq!(
        server.call("POST", "/v1/db", r#"{"name": "Copy", "if_not_exists": true}"#).await,
        (201, json!({"name": "copy", "engine": "sqlite", "created": false}))
    );
    assert_eq!(
        server.call("GET", "/v1/db?limit=1", "").await.1,
        json!({"databases": [{"name": "copy", "engine": "sqlite", "size_bytes": 0}], "next": "copy"})
    );
    assert_eq!(server.call("GET", "/v1/db?after=copy", "").await.1["databases"][0]["name"], "shop");
    assert_eq!(server.call("GET", "/v1/db?prefix=x", "").await.1, json!({"databases": []}));
    assert_eq!(server.call("POST", "/v1/db/shop/check", "").await.1["problems"], json!([]));
    assert_eq!(server.call("DELETE", "/v1/db/shop", "").await.0, 204);
    assert_eq!(server.call("DELETE", "/v1/db/shop", "").await.0, 404);
    assert_eq!(server.call("DELETE", "/v1/db/shop?if_exists=true", "").await.0, 204);
    assert!(server.call("POST", "/v1/db/shop/gc", "").await.1["freed_bytes"].is_u64());
}

#[tokio::test]
async fn a_branch_may_have_the_name_of_a_route() {
    let server = Server::with_shop(&[]).await;
    for name in
        ["status", "start", "stop", "url", "reset", "gc", "check", "gc-1", "branches-1", "import", "export"]
    {
        let branch = format!("/v1/db/shop/branches/{name}");
        let instance = format!("/v1/db/shop/{name}");
        assert_eq!(
            server.call("POST", "/v1/db/shop/branches", &json!({"name": name}).to_string()).await.0,
            201
        );
        assert_eq!(server.call("GET", &branch, "").await.1["name"], name);
        assert_eq!(server.call("PATCH", &branch, r#"{"ttl": "1h"}"#).await.1["name"], name);
        assert_eq!(server.call("POST", &format!("{branch}/reset"), "").await.1["name"], name);
        assert_eq!(server.call("GET", &format!("{instance}/status"), "").await.1["state"], "cold");
        assert_eq!(server.call("POST", &format!("{instance}/start"), "").await.1["branch"], name);
        assert_eq!(server.sql(&format!("shop/{name}"), "SELECT 1").await, [["1"]]);
        server.client.export("shop", name).await.unwrap();
        assert_eq!(server.call("DELETE", &branch, "").await.0, 204);
    }
}

#[tokio::test]
async fn every_error_has_one_shape_and_names_the_cure() {
    let server = Server::with_shop(&[]).await;
    let large = format!(r#"{{"name": "{}"}}"#, "x".repeat(3 << 20));
    let branches = "/v1/db/shop/branches";
    for (method, path, body, status, code, words) in [
        ("GET", "/v2/nothing", "", 404, "not_found", "/v2/nothing"),
        ("POST", "/db/shop/main/v2/pipeline", "", 404, "not_found", "GET /v1/db/DB/BRANCH/url"),
        ("PUT", "/v1/db", "", 405, "invalid_argument", "PUT"),
        ("POST", "/healthz", "", 405, "invalid_argument", "POST"),
        ("POST", "/v1/db", "", 400, "invalid_argument", "\"name\" is missing"),
        ("POST", "/v1/db", "name=x", 400, "invalid_argument", "not JSON"),
        ("POST", "/v1/db", "[]", 400, "invalid_argument", "object"),
        ("POST", "/v1/db", &large, 413, "too_large", "65536"),
        ("POST", "/v1/db", r#"{"name": 5}"#, 400, "invalid_argument", "a string"),
        ("POST", "/v1/db", r#"{"name": "x", "engin": "y"}"#, 400, "invalid_argument", "\"engine\""),
        ("POST", "/v1/db", r#"{"name": "x", "engine": "y"}"#, 400, "unsupported", "sqlite"),
        ("POST", "/v1/db", r#"{"name": "My Shop"}"#, 400, "invalid_argument", "\"my-shop\""),
        ("POST", "/v1/db", "\u{feff}{\"name\": \"shop\"}", 409, "already_exists", "shop"),
        ("GET", "/v1/db?limit=0", "", 400, "invalid_argument", "1 to 1000"),
        ("GET", "/v1/db/%ff/main/status", "", 400, "invalid_argument", "UTF-8"),
        ("GET", "/v1/db/shop/absent/url", "", 404, "not_found", "absent"),
        ("POST", "/v1/db/absent/main/start", "", 404, "not_found", "absent"),
        ("POST", "/v1/db/absent/main/stop", "", 404, "not_found", "absent"),
        ("POST", branches, r#"{"name": "b", "ttl": 60}"#, 400, "invalid_argument", "\"60s\""),
        ("POST", branches, r#"{"name": "b", "at": 9}"#, 400, "out_of_range", "LSN"),
        ("POST", branches, r#"{"name": "b", "at": -1}"#, 400, "invalid_argument", "LSN"),
        (
            "POST",
            branches,
            r#"{"name": "b", "at": "2020-01-02 03:04"}"#,
            400,
            "invalid_argument",
            "T03:04:00Z",
        ),
        ("DELETE", "/v1/db/shop/branches/main", "", 409, "protected", "main"),
        ("DELETE", "/v1/db/shop/branches/b?casade=true", "", 400, "invalid_argument", "\"cascade\""),
        ("DELETE", "/v1/db/shop?if_exists=perhaps", "", 400, "invalid_argument", "true or false"),
    ] {
        let (got, body) = server.call(method, path, body).await;
        let message = body["error"]["message"].as_str().unwrap_or_default();
        let shape = json!({"error": {"code": code, "message": message, "retryable": false}});
        assert_eq!((got, &body), (status, &shape), "{method} {path}");
        assert!(message.contains(words), "{method} {path}: {message}");
    }
    assert_eq!(server.call("GET", "/v1/db", "").await.1["databases"].as_array().unwrap().len(), 1);
}

#[tokio::test]
async fn a_page_of_another_origin_can_use_neither_port() {
    let server = Server::with_shop(&[]).await;
    for url in
        [format!("{}/v1/db/shop/main/start", server.control_url), format!("{}/db/x/import", server.sql_url)]
    {
        for (name, value) in [("origin", "https://other.test"), ("host", "other.test")] {
            assert_eq!(answer(server.http.post(&url).header(name, value)).await.0, 403, "{url} {name}");
        }
    }
}

/// A controller, and its routers nested in a host's own on loopback.
async fn embedded_api(
    configure: impl FnOnce(dormouse::ApiBuilder, &str) -> dormouse::ApiBuilder,
) -> (Controller, String) {
    let controller = Controller::builder("memory://").build().await.unwrap();
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let root = format!("http://{}", listener.local_addr().unwrap());
    let api = configure(Api::builder(&controller), &root).build().unwrap();
    let app =
        axum::Router::new().nest("/teams/{team}/admin", api.control_router()).nest("/sql", api.data_router());
    tokio::spawn(axum::serve(listener, app).into_future());
    (controller, format!("{root}/teams/ours/admin"))
}

#[tokio::test]
async fn a_listener_on_every_interface_gives_out_the_callers_host() {
    let (controller, root) =
        embedded_api(|api, _| api.token("t").sql_address("0.0.0.0:7071".parse().unwrap())).await;
    controller.create_database("shop").await.unwrap();
    for (called, host) in [("db.test:7070", "db.test"), ("[::1]:1", "[::1]"), ("0.0.0.0:7070", "127.0.0.1")] {
        let request =
            http().get(format!("{root}/v1/db/shop/main/url")).bearer_auth("t").header("host", called);
        assert_eq!(answer(request).await.1["url"], format!("http://{host}:7071/db/shop/main/"));
    }
}

#[tokio::test]
async fn the_client_gives_what_the_controller_gives() {
    let (controller, root) = embedded_api(|api, root| api.public_sql_url(format!("{root}/sql"))).await;
    let client = Client::new(&root).unwrap();
    client.create_database(NewDatabase::new("shop").engine("sqlite")).await.unwrap();
    let mut session = client.sql("shop", "main").await.unwrap();
    let results =
        session.run(&["CREATE TABLE t (v UNIQUE)", "INSERT INTO t VALUES (1), (1)", "DROP TABLE t"]).await;
    let results = results.unwrap();
    assert_eq!(
        (results.len(), results[1].as_ref().unwrap_err().sql_code()),
        (2, Some("SQLITE_CONSTRAINT_UNIQUE"))
    );
    assert_eq!(client.instances().await.unwrap()[0].db, controller.instances()[0].db);
    assert_eq!(client.stop("shop", "main").await.unwrap().state, LifecycleState::Cold);

    let (remote, local): (&dyn BranchControl, &dyn BranchControl) = (&client, &controller);
    let new = NewBranch::new("a").ttl(Duration::from_secs(3600));
    let made = remote.create_branch("shop", new, "main", At::Lsn(Lsn::new(1))).await.unwrap();
    assert_eq!(Ok(&made), local.branch("shop", "a").await.as_ref());
    remote.create_branch("shop", "b".into(), "a", At::Time(made.created_at.unwrap())).await.unwrap();
    let kept = remote.update_branch("shop", "a", BranchUpdate::default().protected(false)).await.unwrap();
    assert_eq!((kept.expires_at, kept.expires_at.is_some()), (made.expires_at, true));
    assert_eq!(
        remote.update_branch("shop", "a", BranchUpdate::default().ttl(None)).await.unwrap().expires_at,
        None
    );

    let mut page = Page::default();
    page.after = Some("a".into());
    page.limit = Some(1);
    assert_eq!(remote.list_branches("shop", &page).await, local.list_branches("shop", &page).await);
    assert_eq!(remote.divergence("shop", "b").await, local.divergence("shop", "b").await);
    assert_eq!(client.status("shop", "a").await, controller.status("shop", "a").await);
    for (branch, code) in [
        ("a", ErrorCode::HasChildren),
        ("main", ErrorCode::Protected),
        ("absent", ErrorCode::NotFound),
        ("../..", ErrorCode::InvalidArgument),
    ] {
        let error = remote.delete_branch("shop", branch, false).await.unwrap_err();
        assert_eq!((error.code(), Err(error)), (code, local.delete_branch("shop", branch, false).await));
    }
    remote.delete_branch("shop", "a", true).await.unwrap();
    assert_eq!(local.branch("shop", "b").await.unwrap_err().code(), ErrorCode::NotFound);
}

#[test]
fn the_manual_gives_every_error_code_with_its_status() {
    let source = include_str!("../../crates/core/src/error.rs");
    let variants = source.split_once("pub enum ErrorCode {").unwrap().1.split_once('}').unwrap().0;
    for variant in variants.lines().filter_map(|line| line.trim().strip_suffix(',')) {
        let name = variant.chars().map(|c| if c.is_uppercase() { format!("_{c}") } else { c.into() });
        let name = name.collect::<String>()[1..].to_lowercase();
        let status = serde_json::from_value::<ErrorCode>(json!(name)).unwrap().http_status();
        assert!(
            include_str!("../../docs/reference/http-api.md").contains(&format!("| `{name}` | {status} |")),
            "{name}"
        );
    }
}
