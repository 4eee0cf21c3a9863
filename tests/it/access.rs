//! Scoped tokens, through the real binary.

use std::time::Duration;

use dormouse::{At, Client, ErrorCode, NewToken, Page};
use dormouse_testkit::eventually;
use reqwest::Method;
use serde_json::json;

use crate::server::{ADMIN, CommandOutput, Server, Setup, answer, http, http_with_token, tree};

/// A server with the branches `main`, `other` and `ci-1` of `shop`, and the database `blog`. None has ever woken.
async fn server_with_admin_token(setup: Setup) -> Server {
    let server = setup.with_admin_token().start().await;
    for db in ["shop", "blog"] {
        server.client.create_database(db).await.unwrap();
    }
    for branch in ["other", "ci-1"] {
        server.client.create_branch("shop", branch, "main", At::Head).await.unwrap();
    }
    server
}

async fn token(server: &Server, new: NewToken) -> String {
    server.client.create_token("shop", new).await.unwrap().token
}

fn client(server: &Server, token: &str) -> Client {
    Client::new(&server.control_url).unwrap().with_token(token).unwrap()
}

/// Tokens that must not open `db/branch`, and the status that each gets. The first stands for none.
pub async fn bad_tokens(server: &Server, db: &str, branch: &str) -> Vec<(String, u16)> {
    let make = async |db, new| server.client.create_token(db, new).await.unwrap();
    let revoked = make(db, NewToken::default().manage_prefix("ci-").branch(branch)).await;
    let good = make(db, NewToken::default()).await;
    let other_branch = make(db, NewToken::default().branch("other")).await;
    let other_db = make("blog", NewToken::default()).await;
    server.client.revoke_token(db, &revoked.info.id).await.unwrap();
    // Last, since a change to the list drops those that have expired.
    let expired = make(db, NewToken::default().ttl(Duration::from_millis(1))).await;
    let is_listed = async || server.client.list_tokens(db).await.unwrap().contains(&expired.info);
    eventually("it has expired", async || !is_listed().await).await;
    let forged = other_branch.token.replace(&other_branch.info.id, &good.info.id);
    let unauthorized =
        [String::new(), "wrong".into(), forged, expired.token, revoked.token].map(|token| (token, 401));
    [&unauthorized[..], &[(other_branch.token, 403), (other_db.token, 403)]].concat()
}

#[tokio::test]
async fn every_route_refuses_every_bad_token_and_nothing_wakes_or_changes() {
    let server = server_with_admin_token(Setup::new().flags(&["--single-replica"])).await;
    let gateway = server.setup.gateway(&[&server]).await;
    let tokens = bad_tokens(&server, "shop", "ci-1").await;

    let (_, spec) = server.call("GET", "/openapi.json", "").await;
    let mut routes = vec![("POST".to_owned(), format!("{}/v1/wake/shop/ci-1", server.control_url))];
    for (path, methods) in spec["paths"].as_object().unwrap() {
        let path =
            path.replace("{db}", "shop").replace("{branch}", "ci-1").replace("{id}", "0123456789abcdef");
        let protected =
            methods.as_object().unwrap().keys().filter(|_| !["/healthz", "/readyz"].contains(&path.as_str()));
        routes
            .extend(protected.map(|method| (method.to_uppercase(), format!("{}{path}", server.control_url))));
    }
    assert!(routes.len() > 30);
    routes.push(("GET".into(), format!("{}/v1/server?target=shop/ci-1", server.control_url)));
    routes.push(("GET".into(), format!("{}/metrics", gateway.sql_url)));
    for port in [&server.sql_url, &gateway.sql_url] {
        let gets = ["ci-1/v2", "ci-1/v3", "ci-1/export"].map(|path| ("GET", path));
        let posts =
            ["ci-1/v2/pipeline", "ci-1/v3/pipeline", "ci-1/v3/cursor", "import"].map(|path| ("POST", path));
        routes.extend(
            gets.iter()
                .chain(&posts)
                .map(|(method, path)| (method.to_string(), format!("{port}/db/shop/{path}"))),
        );
    }

    let stored = tree(&server.setup.path("store"));
    for (token, status) in &tokens {
        let http = if token.is_empty() { http() } else { http_with_token(token) };
        for (method, url) in &routes {
            let is_sql = url.ends_with("pipeline") || url.ends_with("cursor");
            let body = if is_sql {
                r#"{"requests": [{"type": "execute", "stmt": {"sql": "SELECT 1"}}]}"#
            } else {
                ""
            };
            let (got, body) = answer(http.request(method.parse::<Method>().unwrap(), url).body(body)).await;
            assert_eq!(
                got,
                if url.contains("/wake/") { 401 } else { *status },
                "{method} {url} with {token}: {body}"
            );
            assert!(token.len() < 10 || !body.to_string().contains(token.as_str()));
        }
    }
    for port in [&server.control_url, &gateway.sql_url] {
        for check in ["healthz", "readyz"] {
            assert_eq!(answer(http().get(format!("{port}/{check}"))).await.0, 200);
        }
    }
    assert_eq!(tree(&server.setup.path("store")), stored);
    assert_eq!(server.client.usage("shop", "ci-1").await.unwrap().wakes, 0);
    assert!(server.client.instances().await.unwrap().is_empty());
}

#[tokio::test]
async fn a_read_only_token_cannot_write_however_the_sql_is_put() {
    let server = server_with_admin_token(Setup::new().flags(&["--launcher", "process"])).await;
    server.sql("shop/main", "CREATE TABLE t (v)").await;
    server.sql("shop/main", "CREATE VIEW w AS SELECT * FROM t").await;
    server
        .sql("shop/main", "CREATE TRIGGER g INSTEAD OF INSERT ON w BEGIN INSERT INTO t VALUES (1); END")
        .await;
    let reader = token(&server, NewToken::default().branch("main").read_only()).await;
    let head = server.client.branch("shop", "main").await.unwrap().head_lsn;
    let mut stream = server.stream("shop/main").with_token(&reader);
    stream.execute("PRAGMA query_only = 0").await.unwrap();
    for sql in [
        "INSERT INTO t VALUES (1)",
        "/* SELECT */ WITH c AS (SELECT 1) INSERT INTO t SELECT * FROM c RETURNING *",
        "INSERT INTO w VALUES (1)",
        "DROP TABLE t",
        "PRAGMA user_version = 7",
        "BEGIN IMMEDIATE",
        "ANALYZE",
        "VACUUM",
    ] {
        let error = stream.execute(sql).await.expect_err(sql);
        assert_eq!(error["code"], "SQLITE_READONLY", "{sql}: {error}");
        assert!(error["message"].as_str().unwrap().contains("token is read-only"), "{error}");
    }
    assert_eq!(stream.execute("SELECT count(*) FROM t").await.unwrap(), [["0"]]);

    // A transaction that another token began is no way in either.
    let mut borrowed = server.stream("shop/main");
    borrowed.execute("BEGIN").await.unwrap();
    borrowed.execute("INSERT INTO t VALUES (1)").await.unwrap();
    let mut borrowed = borrowed.with_token(&reader);
    for sql in ["INSERT INTO t VALUES (2)", "COMMIT"] {
        assert_eq!(borrowed.execute(sql).await.unwrap_err()["code"], "SQLITE_READONLY");
    }
    borrowed.execute("ROLLBACK").await.unwrap();
    assert_eq!(server.client.branch("shop", "main").await.unwrap().head_lsn, head);
    assert_eq!(client(&server, &reader).stop("shop", "main").await.unwrap_err().code(), ErrorCode::Forbidden);
    server.cli(&["export", "shop", "copy.sqlite", "--token", &reader]).await.ok();
}

#[tokio::test]
async fn a_ci_job_has_the_branches_under_its_prefix_and_no_others() {
    let server = server_with_admin_token(Setup::new()).await;
    server.sql("shop/main", "CREATE TABLE t (v)").await;
    let made = server.cli(&["token", "create", "shop", "--manage-prefix", "ci-", "--ttl", "1h"]).await.ok();
    let job = async |args: &[&str]| {
        CommandOutput::of(server.command(args).env("DORMOUSE_TOKEN", made.trim()), b"").await
    };
    for args in [
        &["branch", "create", "shop/ci-7", "--ttl", "1h"][..],
        &["branch", "create", "shop/ci-8", "--from", "ci-7"],
        &["sql", "shop/ci-7", "INSERT INTO t VALUES (1)"],
        &["url", "shop/ci-7"],
        &["status", "shop/ci-7"],
        &["branch", "reset", "shop/ci-7"],
        &["branch", "delete", "shop/ci-7", "--cascade"],
        &["branch", "delete", "shop/ci-7", "--if-exists"],
    ] {
        job(args).await.ok();
    }
    server.client.create_branch("shop", "kept", "ci-1", At::Head).await.unwrap();
    for args in [
        &["sql", "shop", "SELECT 1"][..],
        &["export", "shop", "copy.sqlite"],
        &["branch", "create", "shop/pr-7"],
        &["branch", "create", "shop/ci-9", "--from", "other"],
        &["branch", "create", "blog/ci-9"],
        &["branch", "delete", "shop/other"],
        &["branch", "delete", "shop/ci-1", "--cascade"],
        &["branch", "reset", "shop/main", "--at", "0"],
        &["set", "shop/ci-1", "max_size=none"],
        &["token", "create", "shop"],
        &["delete", "shop"],
    ] {
        job(args).await.fails(1, &["this token may"]);
    }
    let listed = client(&server, made.trim()).list_branches("shop", &Page::default()).await.unwrap();
    assert_eq!(Vec::from_iter(listed.branches.iter().map(|branch| branch.name.as_str())), ["ci-1"]);

    // Neither a reset nor a cascade leads out of its scope.
    for (name, from) in [("ci-3", "other"), ("ci-4", "main"), ("ci-5", "ci-4")] {
        server.client.create_branch("shop", name, from, At::Head).await.unwrap();
    }
    job(&["branch", "reset", "shop/ci-3"]).await.fails(1, &["this token may"]);
    server.cli(&["set", "shop/ci-5", "access=blocked"]).await.ok();
    server.cli(&["set", "shop/ci-5", "access=none"]).await.fails(2, &["blocked"]);
    job(&["branch", "delete", "shop/ci-4", "--cascade"]).await.fails(1, &["ci-5 is blocked"]);

    // What an operator has blocked can be neither copied, read nor removed.
    server.cli(&["set", "shop/ci-1", "access=blocked"]).await.ok();
    job(&["branch", "create", "shop/ci-2", "--from", "ci-1"]).await.fails(1, &["blocked"]);
    job(&["export", "shop/ci-1", "copy.sqlite"]).await.fails(1, &["blocked"]);
    job(&["branch", "delete", "shop/ci-1"]).await.fails(1, &["blocked"]);
}

#[tokio::test]
async fn a_gateway_takes_and_refuses_tokens_with_no_controller() {
    let mut server =
        server_with_admin_token(Setup::new().flags(&["--launcher", "process", "--idle-timeout", "1h"])).await;
    let gateway = server.setup.gateway(&[&server]).await;
    let made = server.cli(&["token", "create", "shop/main", "--json"]).await.json();
    let ended = made["token"].as_str().unwrap();
    let id = made["id"].as_str().unwrap();
    let select = async |token: &str| gateway.stream("shop/main").with_token(token).execute("SELECT 1").await;
    select(ended).await.unwrap();
    assert!(server.cli(&["token", "list", "shop"]).await.ok().contains(id));
    for wrong in [ended, &id[..8]] {
        server.cli(&["token", "revoke", "shop", wrong]).await.fails(1, &["not a token's id"]);
    }
    server.cli(&["token", "revoke", "shop", id]).await.ok();
    server.cli(&["token", "revoke", "shop", id]).await.fails(1, &["has no token"]);
    let unseen = token(&server, NewToken::default()).await;

    server.kill().await;
    assert_eq!(select(ended).await.unwrap_err()["code"], "unauthorized");
    select(&unseen).await.unwrap();
}

#[tokio::test]
async fn one_tenant_cannot_pile_up_exports() {
    let server = server_with_admin_token(Setup::new()).await;
    // More than the sockets take, so an export that is not read stays under way.
    server.sql("shop/main", "CREATE TABLE t AS SELECT zeroblob(30000000) AS v").await;
    let shop = token(&server, NewToken::default()).await;
    let blog = server.client.create_token("blog", NewToken::default()).await.unwrap().token;
    let export = async |db: &str, token: &str| {
        http_with_token(token).get(format!("{}/db/{db}/main/export", server.sql_url)).send().await.unwrap()
    };
    let unread = [export("shop", &shop).await, export("shop", &shop).await];
    assert_eq!(unread.each_ref().map(|it| it.status()), [200; 2]);
    assert_eq!(export("shop", &shop).await.status(), 429);
    assert_eq!([export("blog", &blog).await.status(), export("shop", ADMIN).await.status()], [200; 2]);
    drop(unread);
    eventually("there is room again", async || export("shop", &shop).await.status() == 200).await;
}

#[tokio::test]
async fn a_token_that_cannot_be_of_use_is_not_made() {
    let server = server_with_admin_token(Setup::new()).await;
    for (body, status, words) in [
        (json!({"branch": "nope"}), 404, "nope"),
        (json!({"ttl": "0s"}), 400, "zero"),
        (json!({"manage_prefix": "ci-*"}), 400, "no *"),
        (json!({"manage_prefix": ""}), 400, "start of"),
        (json!({"manage_prefix": "ci-", "read_only": true}), 400, "leave one"),
        (json!({"readonly": true}), 400, "read_only"),
    ] {
        let (got, answer) = server.call("POST", "/v1/db/shop/tokens", &body.to_string()).await;
        assert!(
            got == status && answer["error"]["message"].as_str().unwrap().contains(words),
            "{body}: {answer}"
        );
    }
    assert!(server.client.list_tokens("shop").await.unwrap().is_empty());
}

#[tokio::test]
#[cfg(target_os = "linux")]
async fn no_secret_is_in_a_log_a_status_or_a_process_list() {
    let flags = ["--launcher", "process", "--token", ADMIN];
    let server = server_with_admin_token(Setup::new().env("DORMOUSE_LOG", "trace").flags(&flags)).await;
    let scoped = token(&server, NewToken::default()).await;
    server.stream("shop/main").with_token(&scoped).execute("CREATE TABLE t (v)").await.unwrap();
    let mut seen = Vec::new();
    for path in [
        "/v1/db/shop/main/status",
        "/v1/db/shop/branches",
        "/v1/db/shop/tokens",
        "/v1/instances",
        "/v1/server",
    ] {
        seen.push(server.call("GET", path, "").await.1.to_string());
    }
    let [worker] = &server.setup.workers()[..] else { panic!("one branch is awake") };
    for path in [
        format!("{}/cmdline", server.pid()),
        format!("{}/cmdline", worker.pid()),
        format!("{}/environ", worker.pid()),
    ] {
        seen.push(String::from_utf8_lossy(&std::fs::read(format!("/proc/{path}")).unwrap()).into_owned());
    }
    assert!(seen.concat().contains("--token\0xxx") && server.log().contains("DEBUG"));
    seen.push(server.log());
    let record = tree(&server.setup.path("store/records/installation"))
        .into_iter()
        .filter_map(|file| std::fs::read(file).ok());
    let record: serde_json::Value = serde_json::from_slice(&record.flatten().collect::<Vec<_>>()).unwrap();
    for secret in [ADMIN, scoped.rsplit('.').next().unwrap(), record["content"]["key"].as_str().unwrap()] {
        assert!(!seen.concat().contains(secret), "{secret}");
    }

    let endpoint = Setup::new().store("s3://bucket").env("AWS_ENDPOINT_URL", "http://me:hunter2@127.0.0.1:1");
    let keyed = endpoint.env("AWS_ACCESS_KEY_ID", "test").env("AWS_SECRET_ACCESS_KEY", "test");
    assert!(!keyed.refused().await.fails(2, &["AWS_ENDPOINT_URL"]).contains("hunter2"));
}
