//! Dumps and scripts that are odd, damaged or hostile, and what an import says of them.

use super::*;

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn what_the_owner_made_comes_back_and_forced_policies_bind_it_but_not_the_export_on_postgres() {
    let (server, url) = with_app(setup(&[])).await;
    let schema = "CREATE ROLE web; CREATE SCHEMA s; CREATE TABLE s.d AS SELECT generate_series(1, 3) n; CREATE TABLE d (); \
        CREATE POLICY p ON s.d TO web USING (true); CREATE POLICY mine ON s.d TO owner USING (n = 1); \
        ALTER TABLE s.d ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY; CREATE MATERIALIZED VIEW m AS TABLE s.d; \
        ALTER DATABASE app SET search_path = s, public; ALTER ROLE owner SET default_transaction_read_only = on";
    query_once(&url, schema).await;
    import(&server, "moved", &[], server.cli(&["export", "app", "-"]).await.ok()).await.ok();
    let moved = connect(&server.client.url("moved", "main").await.unwrap()).await;
    let seen = "SELECT count(*), (SELECT count(*) FROM m), pg_has_role('web', 'USAGE'), current_setting('transaction_read_only') FROM d";
    assert_eq!([query_once(&url, seen).await, value(&moved, seen).await], ["1|1|f|on"; 2]);
    let all = "BEGIN READ WRITE; ALTER TABLE d NO FORCE ROW LEVEL SECURITY; SELECT count(*) FROM d";
    assert_eq!(value(&moved, all).await, "3");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_script_keeps_its_meaning_however_it_was_saved_or_is_refused_by_its_line_on_postgres() {
    let server = setup(&[]).start().await;
    let script = "-- PostgreSQL database dump\nBEGIN;\nCREATE TABLE t (s text);\nGRANT SELECT ON t TO web;\n\
                  COPY t FROM stdin;\né\n\\.\nALTER DATABASE shop SET work_mem = '5MB';\n\
                  ALTER DATABASE shop SET log_statement = 'all';\nCOMMIT;\n-- PostgreSQL database dump complete\n";
    let windows = format!("\u{feff}{}", script.replace('\n', "\r\n"));
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for (db, bytes) in [("plain", script.as_bytes()), ("windows", windows.as_bytes()), ("powershell", &utf16)]
    {
        let output = import(&server, db, &[], bytes).await;
        assert!(
            output.code == Some(0)
                && output.stderr.contains("such settings: line 9 `ALTER DATABASE shop SET log_statement"),
            "{output:?}"
        );
        let web = server.client.role_url(db, "main", "web").await.unwrap();
        assert_eq!(query_once(&web, "SELECT s, current_setting('work_mem') FROM t").await, "é|5MB");
    }
    for (script, words) in [
        (&b"SELECT 1;\n\\! touch x"[..], &["line 2", "psql's command"][..]),
        (b"COPY (SELECT 1) TO PROGRAM 'true';", &["line 1", "permission denied"]),
        (b"SET SESSION AUTHORIZATION dormouse;", &["permission denied"]),
        (b"CREATE ROLE x SUPERUSER; SET ROLE x; SELECT pg_read_file('PG_VERSION');", &["permission denied"]),
        (b"ALTER DATABASE shop SET lo_compat_privileges = on;", &["permission denied"]),
        (
            b"CREATE TABLE t (); GRANT SELECT ON t TO eve; CREATE POLICY p ON t AS RESTRICTIVE TO temps USING (false);",
            &["restricts the members of \"temps\"", "pg_dumpall --roles-only"],
        ),
        (b"ALTER FUNCTION pg_read_file(text) OWNER TO owner;", &["must be owner"]),
        (b"REVOKE SELECT ON pg_proc FROM PUBLIC;", &["only a superuser"]),
        (b"CREATE EXTENSION dblink;", &["postgres_extensions"]),
        (b"CREATE TABLE t (); DROP TABLE u;", &["does not exist"]),
        (b"BEGIN; CREATE TABLE t ();", &["inside a transaction"]),
        (b"--\n-- PostgreSQL database dump\n--\nCREATE TABLE t ();\n", &["cut short"]),
        (b"SQLite format 3\0", &["not text"]),
    ] {
        import(&server, "bad", &[], script).await.fails(1, words);
    }
    assert_eq!(server.client.list_databases(&Default::default()).await.unwrap().databases.len(), 3);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn what_the_usual_superuser_owned_sees_what_it_saw_on_postgres() {
    let server = setup(&[]).start().await;
    let script = "CREATE TABLE t (n int, s text COLLATE pg_catalog.\"sv_SE.utf8\"); ALTER TABLE t OWNER TO migrator; \
        INSERT INTO t VALUES (1, 'ä'), (2, 'z'), (3, 'B'); ALTER TABLE t ENABLE ROW LEVEL SECURITY; \
        CREATE VIEW v AS TABLE t; ALTER VIEW v OWNER TO postgres; GRANT SELECT ON v TO web; \
        CREATE MATERIALIZED VIEW m AS TABLE t WITH NO DATA; ALTER MATERIALIZED VIEW m OWNER TO postgres; REFRESH MATERIALIZED VIEW m; \
        CREATE FUNCTION wipe() RETURNS void SECURITY DEFINER LANGUAGE sql AS 'TRUNCATE t'; ALTER FUNCTION wipe OWNER TO postgres; \
        CREATE ROLE staff; CREATE ROLE ann LOGIN; GRANT staff TO ann; GRANT owner TO staff; \
        GRANT web TO owner WITH ADMIN OPTION, INHERIT FALSE, SET FALSE GRANTED BY dormouse; \
        CREATE DATABASE closed; ALTER DATABASE closed ALLOW_CONNECTIONS false; ALTER ROLE web SET deadlock_timeout = '2s';";
    import(&server, "first", &[], script).await.ok();
    import(&server, "second", &[], server.cli(&["export", "first", "-"]).await.ok()).await.ok();
    for db in ["first", "second"] {
        let as_role =
            async |role, sql| query_once(&server.client.role_url(db, "main", role).await.unwrap(), sql).await;
        assert_eq!(as_role("web", "SELECT string_agg(s, '' ORDER BY s) FROM v").await, "Bzä");
        let counts =
            "SELECT count(*), (SELECT datallowconn FROM pg_database WHERE datname = 'closed') FROM m";
        assert_eq!(as_role("ann", counts).await, "3|f");
        assert_eq!(as_role("web", "SELECT wipe(); SELECT count(*) FROM v").await, "0");
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn bytes_of_no_encoding_go_in_and_out_as_they_are_and_others_become_utf8_on_postgres() {
    let server = setup(&[]).start().await;
    for (encoding, stored, note) in
        [("SQL_ASCII", "SQL_ASCII|1", ""), ("LATIN1", "UTF8|2", "converted from: LATIN1")]
    {
        let start =
            format!("SET client_encoding = '{encoding}'; CREATE TABLE t (s text); COPY t FROM stdin;\n");
        let db = encoding.to_ascii_lowercase();
        let again = format!("again-{encoding}");
        let output = import(&server, &db, &[], [start.as_bytes(), b"\xc9\n\\.\n"].concat()).await;
        assert!(output.code == Some(0) && output.stderr.contains(note), "{output:?}");
        server.cli(&["export", &db, "out.sql"]).await.ok();
        server.cli(&["create", &again, "--engine", "postgres", "--from", "out.sql"]).await.ok();
        let url = server.client.url(&again, "main").await.unwrap();
        assert_eq!(
            query_once(&url, "SELECT current_setting('server_encoding'), octet_length(s) FROM t").await,
            stored
        );
    }
}
