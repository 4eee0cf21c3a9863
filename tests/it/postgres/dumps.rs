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
    ask(&url, schema).await;
    import(&server, "moved", &[], server.cli(&["export", "app", "-"]).await.ok()).await.ok();
    let moved = connect(&server.client.url("moved", "main").await.unwrap()).await;
    let seen = "SELECT count(*), (SELECT count(*) FROM m), pg_has_role('web', 'USAGE'), current_setting('transaction_read_only') FROM d";
    assert_eq!([ask(&url, seen).await, value(&moved, seen).await], ["1|1|f|on"; 2]);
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
        let ran = import(&server, db, &[], bytes).await;
        assert!(ran.code == Some(0) && ran.stderr.contains("are left out: line 9"), "{ran:?}");
        let web = server.client.role_url(db, "main", "web").await.unwrap();
        assert_eq!(ask(&web, "SELECT s, current_setting('work_mem') FROM t").await, "é|5MB");
    }
    for (script, words) in [
        (&b"SELECT 1;\n\\! touch x"[..], &["line 2", "psql's command"][..]),
        (b"COPY (SELECT 1) TO PROGRAM 'true';", &["line 1", "permission denied"]),
        (b"SET SESSION AUTHORIZATION dormouse;", &["permission denied"]),
        (b"CREATE ROLE x SUPERUSER; SET ROLE x; SELECT pg_read_file('PG_VERSION');", &["permission denied"]),
        (b"ALTER DATABASE shop SET session_preload_libraries = 'x';", &["permission denied"]),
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
