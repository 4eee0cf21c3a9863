//! What a new database or branch has from its first moment.

use std::fs;

use dormouse::LifecycleState;
use serde_json::json;

use crate::server::{CommandOutput, Server, Setup, answer, http_with_token};

const GROW: &str = "CREATE TABLE big AS SELECT randomblob(2000000)";

async fn assert_limited(server: &Server, target: &str) {
    let refusal = server.stream(target).execute(GROW).await.unwrap_err();
    assert_eq!(refusal["code"], "SQLITE_FULL", "{target}");
}

#[tokio::test]
async fn a_copy_has_the_limits_of_its_template_and_no_other_setting() {
    let server = Server::with_shop(&[]).await;
    let settings =
        ["max_size=1MB", "max_connections=3", "statement_timeout=5s", "access=read-only", "protected=true"];
    server.cli(&[&["set", "shop"], &settings[..]].concat()).await.ok();

    server.cli(&["create", "copy", "--template", "shop"]).await.ok();
    assert_limited(&server, "copy/main").await;
    let copy = server.client.branch("copy", "main").await.unwrap();
    let limits = (copy.tuning.max_connections, copy.tuning.statement_timeout_ms);
    assert_eq!((limits, copy.protected), ((Some(3), Some(5000)), false));

    server.cli(&["create", "lifted", "--template", "shop", "max_size=none"]).await.ok();
    server.sql("lifted/main", GROW).await;
    // Many clients send a null for what they leave out.
    let body = r#"{"name": "nulls", "template": "shop", "max_size": null}"#;
    assert_eq!(server.call("POST", "/v1/db", body).await.0, 201);
    assert_limited(&server, "nulls/main").await;
}

#[tokio::test]
async fn every_kind_of_create_takes_settings() {
    let server = Server::with_shop(&[]).await;
    fs::write(server.setup.path("seed.sql"), "CREATE TABLE t (v);").unwrap();
    for (command, target) in [
        (&["create", "empty"][..], "empty/main"),
        (&["create", "loaded", "--from", "seed.sql"], "loaded/main"),
        (&["create", "copy", "--template", "shop"], "copy/main"),
        (&["branch", "create", "shop/child", "--ttl", "1h"], "shop/child"),
    ] {
        server.cli(&[command, &["max_size=1MB", "protected=true", "keep_warm_ping=1s"]].concat()).await.ok();
        let (db, branch) = target.split_once('/').unwrap();
        assert!(server.client.branch(db, branch).await.unwrap().protected, "{target}");
        if db != "loaded" {
            let is_awake =
                async || server.client.status(db, branch).await.unwrap().state != LifecycleState::Cold;
            dormouse_testkit::eventually("it is kept warm", is_awake).await;
        }
        assert_limited(&server, target).await;
    }
    server.cli(&["create", "shop", "--if-not-exists", "max_size=1MB"]).await.ok();
    server.sql("shop/main", GROW).await;
}

#[tokio::test]
async fn a_create_with_a_bad_setting_makes_nothing() {
    let server = Server::with_shop(&[]).await;
    server.cli(&["create", "new", "max_sise=1MB"]).await.fails(2, &["max_size"]);
    server.cli(&["create", "new", "ttl=1h"]).await.fails(1, &["cannot have a ttl"]);
    server.cli(&["create", "new", "--template", "shop", "max_profile=huge"]).await.fails(1, &["huge"]);
    let import = &mut server.command(&["create", "new", "--from", "-", "max_connections=0"]);
    CommandOutput::of(import, b"SELECT 1;").await.fails(1, &["zero"]);
    server.cli(&["branch", "create", "shop/new", "warm_pool_size=2"]).await.fails(1, &["main"]);
    server.cli(&["branch", "create", "shop/new", "--ttl", "1h", "ttl=2h"]).await.fails(1, &["twice"]);
    server.cli(&["create", "new"]).await.ok();
    server.cli(&["branch", "create", "shop/new"]).await.ok();
}

#[tokio::test]
async fn a_scoped_token_cannot_lift_a_limit_by_creating_a_branch() {
    let server = Setup::new().with_admin_token().start().await;
    server.cli(&["create", "shop", "max_size=1MB"]).await.ok();
    let token = server.client.create_token("shop", dormouse::NewToken::default().manage_prefix("pr-")).await;
    let job = http_with_token(&token.unwrap().token);
    let url = format!("{}/v1/db/shop/branches", server.control_url);
    for (key, value) in
        [("max_size", "1GB"), ("max_size", "none"), ("keep_warm_ping", "1m"), ("protected", "true")]
    {
        assert_eq!(answer(job.post(&url).json(&json!({"name": "pr-1", key: value}))).await.0, 403, "{key}");
    }
    assert_eq!(
        answer(job.post(&url).json(&json!({"name": "pr-1", "ttl": "1h", "max_size": null}))).await.0,
        201
    );
    assert_limited(&server, "shop/pr-1").await;
}
