//! Migrating many databases.

use std::process::Stdio;

use dormouse_testkit::eventually;

use super::{Fleet, assert_has};

on_both_engines!(
    each_file_is_applied_once_and_the_status_wakes_nothing,
    a_failure_names_its_place_and_leaves_no_trace,
    what_cannot_be_applied_is_refused_before_anything_starts,
    two_runs_at_once_apply_each_file_once,
);

async fn with_tenants(fleet: &Fleet, count: usize) {
    for number in 1..=count {
        fleet.create(&format!("t-{number}")).await;
        fleet.run(&format!("stop t-{number}")).await.ok();
    }
    fleet.write("m/1_two.sql", "INSERT INTO t VALUES (2);");
}

async fn each_file_is_applied_once_and_the_status_wakes_nothing(fleet: &Fleet) {
    with_tenants(fleet, 3).await;
    fleet.create("other").await;
    fleet.run("stop other").await.ok();
    fleet.write("m/10_three.sql", "BEGIN;\nINSERT INTO t SELECT max(v) + 1 FROM t;\nCOMMIT;");
    let migrate = async |flags: &str| fleet.run(format!("migrate m --prefix t- {flags}").trim()).await.ok();
    assert_eq!(migrate("--dry-run").await, "Would migrate 3 databases\n");
    assert_eq!(fleet.branches("t-1").await, ["main"]);
    assert_eq!(migrate("--limit 1").await, "Migrated 1 database, 2 not yet tried\n");
    assert_eq!(
        migrate("--limit 1 --through 1").await,
        "Migrated 1 database, 1 up to date, 1 not yet tried\n"
    );
    let steps = fleet.run("migrate m --prefix t- --status --json").await.json();
    let steps = steps["steps"].as_array().unwrap().iter();
    let steps = Vec::from_iter(steps.map(|step| format!("{} {}", step["state"], step["databases"])));
    assert_eq!(steps, [r#""unknown" ["t-3"]"#, r#""behind" ["t-2"]"#, r#""up to date" ["t-1"]"#]);
    assert_eq!(migrate("").await, "Migrated 2 databases, 1 up to date\n");
    assert_eq!(migrate("").await, "Migrated 0 databases, 3 up to date\n");
    assert_eq!(fleet.awake().await, [""; 0]);
    for (db, values) in [("t-1", "1 2 3"), ("t-2", "1 2 3"), ("t-3", "1 2 3"), ("other", "1")] {
        assert_eq!(fleet.values(db).await, values);
    }
}

async fn a_failure_names_its_place_and_leaves_no_trace(fleet: &Fleet) {
    with_tenants(fleet, 3).await;
    fleet.sql("t-2", "CREATE TABLE u (v int)").await;
    fleet.write("m/2_u.sql", "INSERT INTO t VALUES (3);\n\n-- new\nCREATE TABLE u (v int);");
    let failed = fleet.run("migrate m --max-failures 1 --concurrency 1").await;
    assert_has(&failed.stdout, &["t-2: 2_u.sql, line 4", "Migrated 1 database, 1 failed, 1 not yet tried"]);
    let undo = failed.stdout.lines().find_map(|line| line.split_once("dormouse ")).unwrap().1.to_owned();
    failed.fails(1, &["--max-failures"]);
    assert_eq!(fleet.values("t-2").await, "1 2");

    fleet.run(&undo).await.ok();
    assert_eq!(fleet.values("t-2").await, "1");
    fleet.sql("t-2", "DROP TABLE u").await;
    assert_eq!(fleet.run("migrate m").await.ok(), "Migrated 2 databases, 1 up to date\n");
    assert_eq!(fleet.values("t-2").await, "1 2 3");
}

async fn what_cannot_be_applied_is_refused_before_anything_starts(fleet: &Fleet) {
    with_tenants(fleet, 2).await;
    let own = if fleet.is_sqlite() { "ATTACH 'x' AS x" } else { "CREATE INDEX CONCURRENTLY i ON t (v)" };
    for statement in ["VACUUM", "rollback", own] {
        fleet.write("m/2_bad.sql", format!("SELECT 1;\n{statement};"));
        fleet.run("migrate m").await.fails(1, &["2_bad.sql, line 2", "transaction"]);
    }
    assert_eq!(fleet.values("t-1").await, "1");

    fleet.write("m/2_bad.sql", "INSERT INTO t VALUES (3);");
    fleet.run("migrate m t-2 --through 1").await.ok();
    fleet.write("m/1_two.sql", "INSERT INTO t VALUES (22);");
    fleet.run("migrate m").await.fails(1, &["1_two.sql", "changed"]);
    assert_eq!([fleet.values("t-1").await, fleet.values("t-2").await], ["1", "1 2"]);
    assert_eq!(fleet.run("migrate m --baseline --through 1").await.ok(), "Marked 2 databases\n");
    fleet.run("migrate m").await.ok();
    assert_eq!([fleet.values("t-1").await, fleet.values("t-2").await], ["1 3", "1 2 3"]);
}

/// Files that each add one to the largest value.
fn write_counting_files(fleet: &Fleet, last: usize) {
    for number in 2..=last {
        fleet.write(&format!("m/{number}_more.sql"), "INSERT INTO t SELECT max(v) + 1 FROM t;");
    }
}

async fn assert_counted_to(fleet: &Fleet, tenants: usize, last: usize) {
    let rows = fleet.run_with("sql --all --csv", &["SELECT count(*), max(v) FROM t"]).await.ok();
    let counts = rows.lines().skip(1).map(|line| line.split_once(',').unwrap().1);
    assert_eq!(Vec::from_iter(counts), vec![format!("{last},{last}"); tenants]);
}

async fn two_runs_at_once_apply_each_file_once(fleet: &Fleet) {
    with_tenants(fleet, 3).await;
    write_counting_files(fleet, 20);
    let (first, second) = tokio::join!(fleet.run("migrate m"), fleet.run("migrate m"));
    first.ok();
    second.ok();
    assert_counted_to(fleet, 3, 21).await;
}

#[tokio::test]
async fn a_run_goes_on_after_it_and_its_server_were_killed() {
    let mut fleet = Fleet::start("sqlite").await;
    with_tenants(&fleet, 6).await;
    write_counting_files(&fleet, 40);
    let mut run = fleet.server.command(&["migrate", "m"]).stdout(Stdio::null()).spawn().unwrap();
    eventually("the second is under way", async || fleet.head("t-2").await > 4).await;
    run.kill().await.unwrap();
    fleet.server.kill().await;
    fleet.server = fleet.server.setup.start().await;
    fleet.run("migrate m").await.ok();
    assert_counted_to(&fleet, 6, 41).await;
}

#[tokio::test]
async fn a_table_that_is_rebuilt_with_foreign_keys_off_keeps_its_children() {
    let fleet = Fleet::start("sqlite").await;
    fleet.create("shop").await;
    let tables = "CREATE TABLE p (id INTEGER PRIMARY KEY); CREATE TABLE c (p REFERENCES p ON DELETE CASCADE);
                  INSERT INTO p VALUES (1); INSERT INTO c VALUES (1)";
    fleet.sql("shop", tables).await;
    let rebuild = "PRAGMA foreign_keys=OFF; CREATE TABLE n (id INTEGER PRIMARY KEY, name); INSERT INTO n (id) SELECT id FROM p;
                   DROP TABLE p; ALTER TABLE n RENAME TO p; PRAGMA foreign_keys=ON;";
    fleet.write("m/1_rebuild.sql", rebuild);
    fleet.run("migrate m").await.ok();
    fleet.write(
        "m/2_careless.sql",
        "CREATE TABLE n (id INTEGER PRIMARY KEY); DROP TABLE p; ALTER TABLE n RENAME TO p",
    );
    assert_has(&fleet.run("migrate m").await.stdout, &["2_careless.sql", "foreign keys refer to nothing"]);
    assert_eq!(fleet.sql("shop", "SELECT count(*) FROM c JOIN p ON id = p").await, "1");
    assert_eq!(fleet.sql("shop", "SELECT applied_at LIKE '20__-%' FROM _dormouse_migrations").await, "1");
}

#[tokio::test]
async fn what_would_not_migrate_does_not_pass() {
    let fleet = Fleet::start("sqlite").await;
    with_tenants(&fleet, 1).await;
    assert_eq!(fleet.run("migrate m --prefix mistyped-").await.code, Some(1));
    fleet.run("migrate m --label plan!=pro").await.fails(2, &["NAME=VALUE"]);
    fleet.run("set t-1 access=read-only").await.ok();
    fleet.run("migrate m --dry-run").await.fails(1, &["1 database failed"]);
}
