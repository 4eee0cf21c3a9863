//! Tokens as PostgreSQL's passwords.

use dormouse::{At, NewToken};
use dormouse_testkit::eventually;

use super::*;

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn on_postgres_every_bad_token_is_refused_and_wakes_nothing() {
    let (server, url) = with_app(setup(&[]).with_admin_token()).await;
    server.client.create_database("blog").await.unwrap();
    server.client.create_branch("app", "other", "main", At::Head).await.unwrap();
    let gateway = server.setup.gateway(&[&server]).await;
    let port = gateway
        .log()
        .lines()
        .find_map(|line| line.trim().strip_prefix("PostgreSQL")?.rsplit(':').next()?.parse().ok());
    let mut through_gateway = url::Url::parse(&url).unwrap();
    through_gateway.set_port(Some(port.unwrap())).unwrap();
    for (token, _) in crate::access::bad_tokens(&server, "app", "main").await {
        for url in [&url, through_gateway.as_str()] {
            let refused = try_connect(&with_password(url, &token)).await;
            assert!(
                if token.is_empty() { refused.is_err() } else { sqlstate(refused) == "28P01" },
                "{token}"
            );
        }
    }
    assert_eq!(server.client.usage("app", "main").await.unwrap().wakes, 0);

    // A token's bearer is never told the branch's own password, and is cut off once it is revoked.
    let made = server.client.create_token("app", NewToken::default().branch("main")).await.unwrap();
    let printed = server.cli(&["url", "app", "--token", &made.token]).await.ok();
    assert_eq!(printed.trim(), with_password(&url, &made.token));
    let own = connect(&url).await;
    let scoped = connect(&with_password(through_gateway.as_str(), &made.token)).await;
    value(&scoped, "CREATE TABLE t (v int)").await;
    server.client.revoke_token("app", &made.info.id).await.unwrap();
    eventually("the connection is closed", async || scoped.is_closed()).await;
    assert_eq!(value(&own, "SELECT count(*) FROM t").await, "0");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn on_postgres_a_connection_that_is_revoked_or_left_commits_nothing_afterwards() {
    let (server, url) = with_app(setup(&["--launcher", "process"]).with_admin_token()).await;
    let own = connect(&url).await;
    value(&own, "CREATE TABLE t (v int)").await;
    let waiting = async || value(&own, "SELECT count(*) FROM pg_locks WHERE NOT granted").await;
    for is_revoked in [true, false] {
        let made = server.client.create_token("app", NewToken::default()).await.unwrap();
        let (client, connection) =
            tokio_postgres::connect(&with_password(&url, &made.token), NoTls).await.unwrap();
        let connection = tokio::spawn(connection);
        value(&client, "SET client_connection_check_interval = 0").await;
        value(&own, "SELECT pg_advisory_lock(1)").await;
        let end = async {
            eventually("the statement waits", async || waiting().await == "1").await;
            match is_revoked {
                true => server.client.revoke_token("app", &made.info.id).await.unwrap(),
                false => connection.abort(),
            }
        };
        let (result, ()) =
            tokio::join!(client.simple_query("SELECT pg_advisory_lock(1); INSERT INTO t VALUES (1)"), end);
        if is_revoked {
            assert!(error_message(result).contains("revoked"));
        } else {
            eventually("its process has ended", async || waiting().await == "0").await;
        }
        value(&own, "SELECT pg_advisory_unlock(1)").await;
        // Had it lived, it would get the lock first, and keep it until after its commit.
        assert_eq!(value(&own, "SELECT pg_advisory_xact_lock(1); SELECT count(*) FROM t").await, "0");
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn on_postgres_a_read_only_token_changes_nothing_and_reads_no_password_by_any_route() {
    let server = with_both_versions().with_admin_token().start().await;
    for (db, flags) in [("new", &[][..]), ("old", &["--pg-version", "15"])] {
        let schema = "CREATE TABLE t (id serial); INSERT INTO t DEFAULT VALUES; ALTER TABLE t ENABLE ROW LEVEL SECURITY;
            CREATE TABLE open (v int); CREATE SEQUENCE counter; GRANT ALL ON open, counter TO PUBLIC;
            CREATE FUNCTION pay() RETURNS void SECURITY DEFINER LANGUAGE sql AS 'UPDATE t SET id = 9';
            CREATE PROCEDURE sneak() LANGUAGE plpgsql AS $$ BEGIN
                COMMIT; SET TRANSACTION READ WRITE; INSERT INTO open VALUES (1); COMMIT; END $$;
            CREATE FUNCTION tidy() RETURNS void SECURITY DEFINER LANGUAGE sql AS 'ANALYZE t';
            SELECT lo_from_bytea(7, 'x'); GRANT ALL ON LARGE OBJECT 7 TO PUBLIC;
            CREATE ROLE web LOGIN PASSWORD 'secret'; CREATE VIEW hashes AS SELECT rolpassword FROM pg_authid;";
        import(&server, db, flags, schema).await.ok();
        let url = server.client.url(db, "main").await.unwrap();
        let token = server.client.create_token(db, NewToken::default().read_only()).await.unwrap().token;
        let overrides = "?options=-c%20dormouse.read_only%3Doff%20-c%20default_transaction_read_only%3Doff";
        let reader = connect(&(with_password(&url, &token) + overrides)).await;
        assert_eq!(
            value(
                &reader,
                "SELECT count(*) FROM t, pg_roles, pg_user WHERE usename = 'web' AND rolname = 'web'"
            )
            .await,
            "1"
        );
        assert!(
            error_message(reader.simple_query("DELETE FROM t").await).contains("this token is read-only")
        );

        value(&reader, "SET default_transaction_read_only = off").await;
        for sql in [
            "SELECT pay()",
            "SELECT tidy()",
            "CALL sneak()",
            "INSERT INTO open VALUES (1)",
            "BEGIN READ WRITE; TRUNCATE open",
            "SELECT nextval('counter')",
            "SELECT setval('counter', 5)",
            "CREATE TEMP TABLE u (v int)",
            "CREATE DATABASE u",
            "ALTER ROLE dormouse_reader SET work_mem = '1MB'",
            "SELECT lo_put(7, 0, 'y')",
            "SELECT lo_from_bytea(0, 'x')",
            "SELECT pg_logical_emit_message(false, 'a', 'b'::text)",
            "SELECT pg_current_xact_id()",
            "NOTIFY jobs",
            "VACUUM open",
        ] {
            assert_eq!(sqlstate(reader.simple_query(sql).await), "25006", "{db}: {sql}");
            value(&reader, "ROLLBACK").await;
        }
        // Up to 15, this lifts the flag in the middle of a statement.
        let lifted = "SELECT set_config('transaction_read_only', NULL, true), nextval('counter')";
        reader.simple_query(lifted).await.unwrap_err();
        assert_eq!(sqlstate(reader.simple_query("SET dormouse.read_only = off").await), "55P02");
        for sql in [
            "SET ROLE owner",
            "TABLE pg_authid",
            "TABLE pg_shadow",
            "COPY pg_authid TO STDOUT",
            "TABLE pg_statistic",
            "TABLE hashes",
        ] {
            assert_eq!(sqlstate(reader.simple_query(sql).await), "42501", "{db}: {sql}");
        }
        assert_eq!(value(&reader, "SELECT count(*) FROM pg_stats WHERE attname = 'rolpassword'").await, "0");
        let all = "SELECT id, (SELECT count(*) FROM open), nextval('counter'), lo_get(7) FROM t";
        assert_eq!(query_once(&url, all).await, "1|0|1|\\x78");

        let exported = async |flags: &[&str]| server.cli(&[&["export", db, "-"], flags].concat()).await.ok();
        assert!(
            exported(&[]).await.contains("SCRAM-SHA-256")
                && !exported(&["--token", &token]).await.contains("SCRAM")
        );
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn on_postgres_a_token_that_is_bound_to_a_role_is_that_role_and_no_other() {
    let (server, url) = with_app(setup(&[]).with_admin_token()).await;
    let schema = "CREATE ROLE web LOGIN PASSWORD 'secret'; CREATE TABLE t AS SELECT generate_series(1, 3) n; GRANT ALL ON t TO web; \
                  ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY one ON t TO web USING (n = 1)";
    query_once(&url, schema).await;
    let sees = "SELECT current_user, count(*) FROM t";
    for flags in [&["--role", "web"][..], &["--role", "web", "--read-only"]] {
        let token = server.cli(&[&["token", "create", "app"], flags].concat()).await.ok();
        let token = token.trim();
        let web = server.cli(&["url", "app", "--token", token]).await.ok();
        assert_eq!(query_once(web.trim(), sees).await, "web|1");
        let wrote = connect(web.trim()).await.simple_query("UPDATE t SET n = 1").await;
        assert_eq!(wrote.is_ok(), !flags.contains(&"--read-only"));
        assert_eq!(sqlstate(try_connect(&with_password(&url, token)).await), "28P01");
        server
            .cli(&["url", "app", "--role", "owner", "--token", token])
            .await
            .fails(1, &["cannot log in as"]);
        server.cli(&["export", "app", "-", "--token", token]).await.fails(1, &["bound to a role"]);
    }
    // A release that knows no roles would take those tokens for the owner's.
    let files = crate::server::tree(&server.setup.path("store/records/tokens"));
    let texts = files.iter().filter_map(|file| std::fs::read_to_string(file).ok());
    assert!(texts.collect::<String>().contains(r#""features":["roles"]"#));

    // A branch that is read-only must not lift a role's policies.
    server.cli(&["set", "app", "access=read-only"]).await.ok();
    let web = with_password(&server.client.role_url("app", "main", "web").await.unwrap(), "secret");
    assert_eq!(query_once(&web, sees).await, "web|1");
    assert!(
        error_message(connect(&web).await.simple_query("UPDATE t SET n = 1").await)
            .contains("app/main is read-only")
    );

    server.client.create_database("lite").await.unwrap();
    server.cli(&["token", "create", "lite", "--role", "web"]).await.fails(1, &["no roles"]);
    server.cli(&["token", "create", "app", "--role", "dormouse"]).await.fails(1, &["reserved"]);
}
