//! How text sorts, and that no index is read in another order than it was built in.

use super::*;

const NAMES: &str =
    "CREATE TABLE t (name text PRIMARY KEY); INSERT INTO t VALUES ('adam'), ('Bob'), ('Émile'), ('Zoe');";
const EARLY: &str = "SELECT count(*) FROM t WHERE name BETWEEN 'a' AND 'f'";

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_locale_is_the_one_asked_for_or_else_the_dumps_or_else_named_on_postgres() {
    let server = with_both_versions().start().await;
    for (db, flags) in [("new", &[][..]), ("old", &["--pg-version", "15"])] {
        server.cli(&[&["create", db, "--locale", "en-US"], flags].concat()).await.ok();
        let url = server.client.url(db, "main").await.unwrap();
        query_once(&url, "CREATE DATABASE test").await;
        for url in [with_database(&url, "test"), url] {
            assert_eq!(query_once(&url, &format!("{NAMES} {EARLY}")).await, "3", "{url}");
        }
    }
    let of_libc = format!(
        "CREATE DATABASE shop WITH TEMPLATE = template0 ENCODING = 'UTF8' LOCALE_PROVIDER = libc LOCALE = 'en_US.UTF-8';\n\\connect shop\n{NAMES}"
    );
    for (db, flags, script, early, note) in [
        ("named", &[][..], of_libc.as_str(), "3", "by ICU's en-US"),
        ("overruled", &["--locale", "C"], &of_libc, "1", "as --locale says"),
        ("unnamed", &[], NAMES, "1", "so text sorts bytewise in: unnamed"),
        ("asked", &["--locale", "en_US.UTF-8"], NAMES, "3", ""),
    ] {
        let output = import(&server, db, flags, script).await;
        assert!(output.code == Some(0) && output.stderr.contains(note), "{output:?}");
        assert_eq!(query_once(&server.client.url(db, "main").await.unwrap(), EARLY).await, early, "{db}");
    }
    server.cli(&["create", "bad", "--locale", "english"]).await.fails(1, &["english", "such as en-US"]);
    server.cli(&["create", "bad", "--engine", "sqlite", "--locale", "en-US"]).await.fails(1, &["locale"]);
    server.cli(&["create", "bad", "--template", "new", "--locale", "sv"]).await.fails(1, &["export it"]);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_host_with_another_icu_rebuilds_the_indexes_that_depend_on_it_on_postgres() {
    let host = |version| ["--postgres-bin".to_owned(), variable(version)];
    let [one, other] = ["DORMOUSE_TEST_IMAGE_POSTGRES", "DORMOUSE_TEST_OTHER_ICU_POSTGRES"].map(host);
    let first = Setup::new().flags(&[&one[0], &one[1]]).start().await;
    let script = "CREATE TABLE t (n int PRIMARY KEY, name text UNIQUE, raw text COLLATE \"C\" UNIQUE); \
                  INSERT INTO t SELECT n, chr(n) || n, chr(n) FROM generate_series(32, 9000) n";
    import(&first, "app", &["--locale", "en-US"], script).await.ok();
    let files = "SELECT pg_relation_filenode('t_pkey') || ' ' || pg_relation_filenode('t_raw_key'), pg_relation_filenode('t_name_key'), \
                 datcollversion, datcollversion = pg_database_collation_actual_version(oid) FROM pg_database WHERE datname = 'app'";
    let before = query_once(&first.client.url("app", "main").await.unwrap(), files).await;
    first.client.stop("app", "main").await.unwrap();

    let second = first.setup.clone().flags(&[&other[0], &other[1], "--cache-dir", "other"]).start().await;
    let url = second.client.url("app", "main").await.unwrap();
    let after = query_once(&url, files).await;
    let is_same = Vec::from_iter(before.split('|').zip(after.split('|')).map(|(old, new)| old == new));
    assert_eq!(is_same, [true, false, false, true], "{before} and {after}");
    amcheck(&url).await;
    second.client.stop("app", "main").await.unwrap();
    assert_eq!(query_once(&url, files).await, after);
}
