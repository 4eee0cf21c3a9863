//! Roles that an owner makes, and their passwords.

use dormouse::{At, LifecycleState};

use super::*;

const WHO: &str = "SELECT current_user";

async fn is_refused(url: &str) -> bool {
    try_connect(url).await.err().is_some_and(|error| error.code().is_some_and(|code| code.code() == "28P01"))
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_role_logs_in_with_its_own_password_from_the_moment_of_its_commit_on_postgres() {
    let mut server = with_both_versions().flags(&["--launcher", "process"]).start().await;
    for (db, flags) in [("app", &[][..]), ("old", &["--pg-version", "15"])] {
        server.cli(&[&["create", db, "--engine", "postgres"], flags].concat()).await.ok();
        let url = server.client.url(db, "main").await.unwrap();
        let as_role =
            |role: &str, password: &str| with_password(&url.replace(&format!("owner.{db}"), role), password);
        let owner = connect(&url).await;
        for (sql, role, works, fails) in [
            ("CREATE ROLE web LOGIN PASSWORD 'one'", "web", "one", "wrong"),
            ("DO $$ BEGIN ALTER ROLE web PASSWORD 'two'; END $$", "web", "two", "one"),
            ("BEGIN; ALTER ROLE web PASSWORD 'three'; ROLLBACK", "web", "two", "three"),
            ("ALTER ROLE web RENAME TO \"first.last\"", "first.last", "two", "one"),
            (
                "SET password_encryption = md5; CREATE USER legacy PASSWORD 'md'; RESET ALL",
                "legacy",
                "md",
                "two",
            ),
            ("CREATE USER late PASSWORD 'p' VALID UNTIL '2001-01-01'", "late", "", "p"),
            ("ALTER ROLE late VALID UNTIL 'infinity'", "late", "p", "q"),
            ("ALTER ROLE late PASSWORD NULL", "late", "", "p"),
            ("DROP ROLE legacy; CREATE USER legacy", "legacy", "", "md"),
        ] {
            value(&owner, sql).await;
            assert!(is_refused(&as_role(role, fails)).await, "{db}: {sql}");
            if !works.is_empty() {
                assert_eq!(query_once(&as_role(role, works), WHO).await, role, "{db}: {sql}");
            }
        }
        query_once(&as_role("first.last", "two"), "ALTER ROLE CURRENT_USER PASSWORD 'mine'").await;

        // The owner can end a session that holds a lock.
        let holder = connect(&as_role("first.last", "mine")).await;
        value(&holder, "SELECT pg_advisory_lock(1)").await;
        let end = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE query = 'SELECT pg_advisory_lock(1)'";
        assert_eq!(value(&owner, end).await, "t");
        value(&owner, "SELECT pg_advisory_lock(1)").await;
    }

    for worker in server.setup.workers() {
        worker.signal(crate::server::Signal::KILL);
    }
    server.kill().await;
    let server = server.setup.start().await;
    let url = server.client.role_url("app", "main", "first.last").await.unwrap();
    let wakes = server.client.usage("app", "main").await.unwrap().wakes;
    assert!(password(&url).is_empty() && is_refused(&with_password(&url, "two")).await);
    assert_eq!(server.client.usage("app", "main").await.unwrap().wakes, wakes);
    assert_eq!(query_once(&with_password(&url, "mine"), WHO).await, "first.last");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_branch_has_its_parents_roles_but_only_its_own_passwords_whatever_is_reset_on_postgres() {
    let (server, url) = with_app(setup(&[])).await;
    query_once(&url, "CREATE ROLE web LOGIN PASSWORD 'leaked'; CREATE ROLE helpers; CREATE USER late VALID UNTIL '2001-01-01'").await;
    let before = server.client.branch("app", "main").await.unwrap().head_lsn;
    query_once(&url, "ALTER ROLE web PASSWORD 'production'").await;
    let web = server.client.role_url("app", "main", "web").await.unwrap();
    server.cli(&["branch", "create", "app/ci"]).await.ok();
    server.cli(&["create", "twin", "--template", "app"]).await.ok();
    server.cli(&["branch", "create", "app/expired"]).await.ok();
    let late = server.client.role_url("app", "expired", "late").await.unwrap();
    for _cold_and_then_awake in 0..2 {
        assert!(error_message(try_connect(&late).await).contains("has expired"));
    }
    for target in ["app/ci", "twin"] {
        let own = server.cli(&["url", target, "--role", "web"]).await.ok().trim().to_owned();
        for _cold_and_then_awake in 0..2 {
            assert!(
                is_refused(&with_password(&own, "production")).await
                    && is_refused(&with_password(&web, &password(&own))).await
            );
            assert_eq!(query_once(&own, WHO).await, "web");
        }
        assert!(!server.cli(&["export", target, "-"]).await.ok().contains("SCRAM"));
        for role in ["helpers", "nobody"] {
            server.cli(&["url", target, "--role", role]).await.fails(1, &["has no role", "LOGIN"]);
        }
    }

    let ci = server.client.role_url("app", "ci", "web").await.unwrap();
    server.client.reset_branch("app", "ci", None).await.unwrap();
    server.client.reset_branch("app", "main", Some(At::Lsn(before))).await.unwrap();
    for _cold_and_then_awake in 0..2 {
        assert!(
            is_refused(&with_password(&ci, "production")).await
                && is_refused(&with_password(&web, "leaked")).await
        );
        assert_eq!(
            [query_once(&ci, WHO).await, query_once(&with_password(&web, "production"), WHO).await],
            ["web"; 2]
        );
        query_once(&url, "CREATE ROLE other; DROP ROLE other").await;
    }

    query_once(&server.client.url("app", "ci").await.unwrap(), "DROP ROLE web; CREATE ROLE web LOGIN").await;
    assert!(is_refused(&ci).await);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn the_owners_password_can_be_changed_removed_and_rotated_on_postgres() {
    let (server, first) = with_app(setup(&[])).await;
    query_once(&first, "ALTER ROLE owner PASSWORD 'chosen'").await;
    let bare = server.client.url("app", "main").await.unwrap();
    assert!(is_refused(&first).await && password(&bare).is_empty());
    server.cli(&["sql", "app", WHO]).await.fails(1, &["PGPASSWORD", "rotate-password"]);
    assert!(
        CommandOutput::of(server.command(&["sql", "app", WHO]).env("PGPASSWORD", "chosen"), b"")
            .await
            .ok()
            .contains("owner")
    );

    let with_old_password = connect(&with_password(&bare, "chosen")).await;
    let second = server.cli(&["rotate-password", "app"]).await.ok().trim().to_owned();
    eventually("the old password's connection is closed", async || with_old_password.is_closed()).await;
    assert!(is_refused(&with_password(&bare, "chosen")).await && is_refused(&first).await);
    query_once(&second, "CREATE ROLE another").await;
    server.client.stop("app", "main").await.unwrap();
    assert_eq!(server.client.url("app", "main").await.unwrap(), second);

    let third = server.client.rotate_password("app", "main", "owner").await.unwrap();
    assert_eq!(server.client.status("app", "main").await.unwrap().state, LifecycleState::Cold);
    assert!(is_refused(&second).await);
    query_once(&third, "ALTER ROLE owner PASSWORD NULL").await;
    assert!(is_refused(&third).await && is_refused(&first).await);
    assert_eq!(query_once(&server.client.url("app", "main").await.unwrap(), WHO).await, "owner");
}
