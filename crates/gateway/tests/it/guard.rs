//! The token, and web pages.

use std::convert::Infallible;
use std::task::Poll;

use axum::Router;
use axum::body::Body;
use axum::http::Request;
use axum::routing::any;
use dormouse_gateway::Guard;
use serde_json::json;

use crate::fixture::*;

async fn ask(guard: &Guard, method: &str, headers: &[(&str, &str)]) -> Answer {
    let router = guard.protect(Router::new().route("/v1/db", any(async || "served")));
    let request = Request::builder().method(method).uri("/v1/db");
    let request = headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
    let answer = send(&router, request.body(Body::empty()).unwrap()).await;
    assert_eq!(answer.text == "served", answer.status == 200);
    assert!(!answer.headers.keys().any(|name| name.as_str().starts_with("access-control")));
    answer
}

#[tokio::test]
async fn only_the_whole_token_passes() {
    let guard = Guard::new(Some("sesame".into()));
    for (value, status) in [
        ("Bearer sesame", 200),
        ("bearer  sesame", 200),
        ("Bearer sesam", 401),
        ("Bearer sesamesesame", 401),
        ("Bearer SESAME", 401),
        ("Bearer ", 401),
        ("Basic sesame", 401),
        ("sesame", 401),
    ] {
        let answer = ask(&guard, "GET", &[("authorization", value), ("host", "db.example")]).await;
        assert_eq!(answer.status, status, "{value}");
    }
    let answer = ask(&guard, "GET", &[]).await;
    assert_eq!(answer.headers["www-authenticate"], "Bearer");
    let message = &answer.json["error"]["message"];
    assert_eq!(
        answer.json,
        json!({"error": {"code": "unauthorized", "message": message, "retryable": false}})
    );
    assert!(!format!("{guard:?}").contains("sesame"));
    for value in ["Bearer ", "Bearer x"] {
        assert_eq!(
            ask(&Guard::new(Some(String::new())), "GET", &[("authorization", value)]).await.status,
            401
        );
    }
}

#[tokio::test]
async fn a_401_comes_before_the_body_and_any_wake() {
    let shop = Fixture::new().await;
    let router = Guard::new(Some("sesame".into())).protect(shop.gateway.router());
    let wakes = shop.wakes();
    for path in [PIPELINE, "/db/nope/main/v2/pipeline", "/db/shop/v2/pipeline"] {
        let unread =
            futures::stream::poll_fn(|_| -> Poll<Option<Result<String, Infallible>>> { panic!("read") });
        let request = Request::post(path).body(Body::from_stream(unread)).unwrap();
        send(&router, request).await.assert_refused(401, "unauthorized", "needs a token");
    }
    assert_eq!(shop.wakes(), wakes);
}

#[tokio::test]
async fn with_no_token_the_host_must_be_loopback_or_allowed() {
    let guard = Guard::new(None).allow_host("https://DB.example:8443/sql").allow_host("dormouse");
    for (host, status) in [
        ("127.0.0.1:7071", 200),
        ("[::1]:7071", 200),
        ("LocalHost", 200),
        ("app.localhost:80", 200),
        ("db.example", 200),
        ("dormouse:7071", 200),
        ("rebound.example:7071", 403),
        ("127.0.0.1.example", 403),
        ("localhost.example", 403),
        ("", 403),
    ] {
        assert_eq!(
            ask(&guard, "GET", &[("host", host), ("authorization", "Bearer ")]).await.status,
            status,
            "{host}"
        );
    }
}

#[tokio::test]
async fn a_page_of_another_origin_is_refused_with_or_without_a_token() {
    for guard in [Guard::new(None), Guard::new(Some("sesame".into()))] {
        for (method, headers, status) in [
            ("POST", &[("origin", "http://localhost:7070"), ("sec-fetch-site", "same-origin")][..], 200),
            ("POST", &[("origin", "https://page.example")], 403),
            ("OPTIONS", &[("origin", "https://page.example")], 403),
            ("POST", &[("origin", "http://localhost:3000")], 403),
            ("POST", &[("origin", "null")], 403),
            ("GET", &[("sec-fetch-site", "cross-site"), ("sec-fetch-dest", "image")], 403),
            ("GET", &[("sec-fetch-site", "same-site"), ("sec-fetch-dest", "iframe")], 403),
            ("POST", &[("sec-fetch-site", "cross-site"), ("sec-fetch-dest", "document")], 403),
            ("GET", &[("sec-fetch-site", "cross-site"), ("sec-fetch-dest", "document")], 200),
        ] {
            let headers =
                [headers, &[("host", "localhost:7070"), ("authorization", "Bearer sesame")]].concat();
            assert_eq!(ask(&guard, method, &headers).await.status, status, "{method} {headers:?}");
        }
    }
}
