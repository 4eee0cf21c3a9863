//! Labels, listings, and one query on many databases.

use serde_json::{Value, json};

use super::{Fleet, assert_has, names};

on_both_engines!(a_list_selects_and_sorts_with_no_wake, one_query_runs_on_each_and_only_reads);

async fn a_list_selects_and_sorts_with_no_wake(fleet: &Fleet) {
    for new in ["a label.plan=pro", "b label.plan=free", "c"] {
        fleet.create(new).await;
    }
    let grow = "INSERT INTO t WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 50000) SELECT i FROM n";
    fleet.sql("b", grow).await;
    fleet.run("set c label.plan=pro label.region=eu").await.ok();
    fleet.run("set a label.plan=none").await.ok();
    for db in ["a", "b", "c"] {
        fleet.run(&format!("stop {db}")).await.ok();
    }
    let list =
        async |flags: &str| fleet.run(&format!("list --json {flags}")).await.json()["databases"].take();
    assert_eq!(names(&list("--label plan=pro").await, "name"), ["c"]);
    assert_eq!(names(&list("--label plan --sort label.plan --reverse").await, "name"), ["c", "b"]);
    assert_eq!(names(&list("--sort last-use").await, "name"), ["b", "c", "a"]);
    let by_size = list("--sort size").await;
    assert_eq!(by_size[0]["name"], "b");
    assert_eq!(fleet.awake().await, [""; 0]);
    if fleet.is_sqlite() {
        let size =
            fleet.sql("b", "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size").await;
        assert_eq!(by_size[0]["size_bytes"].to_string(), size);
    }
    fleet.run("list --sort colour").await.fails(2, &["size"]);
}

async fn one_query_runs_on_each_and_only_reads(fleet: &Fleet) {
    for new in ["t-a label.plan=pro", "t-b", "other"] {
        fleet.create(new).await;
    }
    fleet.run("stop t-b").await.ok();
    let all = async |flags: &str, sql: &str| {
        fleet.run_with(format!("sql --all --prefix t- {flags}").trim(), &[sql]).await
    };
    assert_eq!(all("", "SELECT v FROM t").await.ok(), "database  v\nt-a       1\nt-b       1\n");
    assert_eq!(fleet.awake().await, ["other", "t-a"]);
    let csv = all("--csv --label plan=pro", "SELECT '=1+1' AS formula, -1 AS n, 'a,\"b' AS q").await.ok();
    assert_eq!(Vec::from_iter(csv.lines()), ["database,formula,n,q", "t-a,'=1+1,-1,\"a,\"\"b\""]);
    let lines = all("--json", "SELECT v FROM t").await.ok();
    let second: Value = serde_json::from_str(lines.lines().nth(1).unwrap()).unwrap();
    assert_eq!((&second["database"], &second["columns"]), (&json!("t-b"), &json!(["v"])));

    for sql in ["DELETE FROM t", "DELETE FROM t RETURNING v", "DROP TABLE t"] {
        let refused = all("", sql).await;
        assert!(refused.code == Some(1) && refused.stderr.contains("--write"), "{refused:?}");
    }
    all("", "SELECT 1; DELETE FROM t").await.fails(2, &["--write"]);
    fleet.sql("t-a", "CREATE TABLE u (v int)").await;
    let partly = all("--write", "INSERT INTO t VALUES (2); CREATE TABLE u (v int)").await;
    assert_has(&partly.stderr, &["t-a: ", "failed in 1 of 2"]);
    assert_eq!(
        [fleet.values("t-a").await, fleet.values("t-b").await, fleet.values("other").await],
        ["1", "1 2", "1"]
    );
}
