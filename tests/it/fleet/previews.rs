//! Comparing schemas, copying one with no rows, and looking at the past.

use super::{Fleet, assert_has};

on_both_engines!(
    a_diff_shows_what_differs,
    a_schema_is_copied_with_no_row,
    the_past_is_read_and_leaves_nothing
);

async fn a_diff_shows_what_differs(fleet: &Fleet) {
    fleet.create("a").await;
    fleet.create("b").await;
    fleet.sql("a", "CREATE TABLE u (id int, name text NOT NULL); CREATE VIEW w AS SELECT v FROM t").await;
    fleet.sql("b", "create table \"u\" (\n  id INT\n); ALTER TABLE u ADD name text not null; create view w as select v from t").await;
    fleet.write("m/1_rows.sql", "DELETE FROM t");
    fleet.run("migrate m b").await.ok();
    assert_eq!(fleet.run("diff a b").await.ok(), "");

    fleet
        .sql("b", "ALTER TABLE t ADD note text DEFAULT 'x'; CREATE INDEX by_name ON u (name); DROP VIEW w")
        .await;
    let differs = fleet.run("diff a b").await;
    assert_eq!((differs.code, differs.stderr.as_str()), (Some(1), ""));
    for (sign, name) in [("+ column", "note"), ("+ index", "by_name"), ("- view", "w")] {
        assert!(
            differs.stdout.lines().any(|line| line.starts_with(sign) && line.contains(name)),
            "{differs:?}"
        );
    }
    let pairs = match fleet.is_sqlite() {
        true => &[
            ["CREATE TABLE x (a CHECK (a IN (\"b\")))", "CREATE TABLE x (a CHECK (a IN (\"B\")))"],
            ["CREATE TABLE y (a DEFAULT active)", "CREATE TABLE y (a DEFAULT ACTIVE)"],
            ["CREATE TABLE z (userid)", "CREATE TABLE z (userId)"],
            ["SELECT 1", "PRAGMA user_version = 7"],
        ][..],
        false => &[
            ["CREATE ROLE web; GRANT web TO owner"; 2],
            ["SELECT 1", "ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO web"],
            [
                "GRANT CREATE ON SCHEMA public TO web",
                "GRANT CREATE ON SCHEMA public TO web; ALTER TABLE t OWNER TO web",
            ],
            ["CREATE SEQUENCE s", "CREATE SEQUENCE s OWNED BY u.id"],
            ["SELECT 1", "CREATE COLLATION own FROM \"C\""],
            ["SELECT 1", "ALTER ROLE web SET work_mem = '9MB'"],
        ],
    };
    let mut known = differs.stdout;
    for [in_a, in_b] in pairs {
        fleet.sql("a", in_a).await;
        fleet.sql("b", in_b).await;
        let now = fleet.run("diff a b").await.stdout;
        assert_eq!(now != known, in_a != in_b, "{in_b}: {now}");
        known = now;
    }
    fleet.run("diff a missing").await.fails(2, &["missing"]);
}

async fn a_schema_is_copied_with_no_row(fleet: &Fleet) {
    fleet.create("live").await;
    let secret = "qZx7-Kw9vB3n";
    let schema = format!(
        "CREATE TABLE u (name text UNIQUE CHECK (name <> '')); CREATE VIEW w AS SELECT * FROM u; INSERT INTO u VALUES ('{secret}')"
    );
    fleet.sql("live", &schema).await;
    let reworded =
        "CREATE TABLE x (s varchar(9) CHECK (s IN ('a', 'b')), n int CHECK (n BETWEEN 1 AND 5 AND n <> 3));
                    CREATE INDEX some_x ON x (n) WHERE s IN ('a', 'b')";
    fleet.sql("live", reworded).await;
    fleet.write("m/1_note.sql", "ALTER TABLE t ADD note text");
    fleet.run("migrate m").await.ok();
    fleet.run("create ci --template live --schema-only").await.ok();
    assert_eq!(fleet.run("diff live ci").await.ok(), "");
    assert_eq!(fleet.sql("ci", "SELECT (SELECT count(*) FROM t) + (SELECT count(*) FROM w)").await, "0");
    assert_eq!(fleet.run("migrate m ci").await.ok(), "Migrated 0 databases, 1 up to date\n");
    for path in crate::server::tree(&fleet.server.setup.path("store/data/ci")) {
        let bytes = std::fs::read(path).unwrap_or_default();
        assert!(!bytes.windows(secret.len()).any(|window| window == secret.as_bytes()));
    }
}

async fn the_past_is_read_and_leaves_nothing(fleet: &Fleet) {
    fleet.create("shop").await;
    let then = fleet.head("shop").await;
    fleet.sql("shop", "INSERT INTO t VALUES (2)").await;
    assert_eq!(fleet.values(&format!("shop --at {then}")).await, "1");
    fleet
        .run_with(&format!("sql shop --at {then}"), &["DELETE FROM t"])
        .await
        .fails(1, &["cannot be written"]);
    fleet.run(&format!("create copy --template shop --at {then}")).await.ok();
    fleet.run(&format!("export shop then.sql --at {then}")).await.ok();
    fleet.run(&format!("create loaded --engine {} --from then.sql", fleet.engine)).await.ok();
    assert_eq!([fleet.values("copy").await, fleet.values("loaded").await], ["1", "1"]);

    let now = fleet.run_with("sql shop --csv --at", &["0s ago", "SELECT max(v) FROM t"]).await.ok();
    assert_eq!(now.lines().last(), Some("2"));
    fleet.run_with("sql shop --at", &["5m ago", "SELECT 1"]).await.fails(1, &["history"]);
    assert_eq!(fleet.branches("shop").await, ["main"]);
    assert_has(&fleet.run("list --deleted --json").await.ok(), &["[]"]);
}
