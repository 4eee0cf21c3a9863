//! `dormouse bench`. These check what it reports and what it leaves, and never how fast anything was.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use dormouse_testkit::eventually;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::server::{CommandOutput, DEADLINE, dormouse, tree};

async fn bench(folder: &Path, args: &str) -> CommandOutput {
    // All the parts together take most of the usual deadline, even on a quiet machine.
    CommandOutput::within(4 * DEADLINE, dormouse(folder).arg("bench").args(args.split(' ')), b"").await
}

/// A folder whose `store` has a file in it that is named like a part of a store.
fn folder_with_user_data() -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    fs::create_dir_all(folder.path().join("store/data")).unwrap();
    fs::write(folder.path().join("store/data/mine"), "precious").unwrap();
    folder
}

#[tokio::test]
async fn a_quick_run_reports_every_part_and_draws_the_plots() {
    let folder = tempfile::tempdir().unwrap();
    let report = bench(folder.path(), "--quick --delay 2ms --json --out out").await.json();
    let rows = report["rows"].as_array().unwrap();
    let measured: BTreeSet<_> = rows.iter().map(|row| row["part"].as_str().unwrap()).collect();
    let help = bench(folder.path(), "--help").await.ok();
    let listed = help.lines().filter_map(|line| Some(line.trim().strip_prefix("- ")?.split_once(':')?.0));
    assert_eq!(measured, listed.filter(|part| !part.starts_with("postgres")).collect());

    let row = |work: &str| rows.iter().find(|row| row["work"].as_str().unwrap().trim() == work).unwrap();
    // The delay is a floor under a commit and its baseline, and two of them under a wake.
    for (work, floor) in [("commit, one client", 2.0), ("cold first row, 100 kB", 4.0)] {
        let value = &row(work)["value"];
        let baseline = &row(work)["baseline"]["value"];
        assert!(value.as_f64().unwrap() >= floor && baseline.as_f64().unwrap() >= floor, "{}", row(work));
    }
    for work in ["store requests for them all", "failures", "leases lost", "writes lost or doubled"] {
        assert_eq!((&row(work)["value"], &row(work)["met"]), (&0.0.into(), &true.into()), "{work}");
    }
    assert!((1.0..1.5).contains(&row("a commit, with its share of flushes")["value"].as_f64().unwrap()));

    let saved = |name: &str| fs::read_to_string(folder.path().join("out").join(name)).unwrap();
    assert_eq!(serde_json::from_str::<Value>(&saved("results.json")).unwrap(), report);
    for plot in ["cold", "warm", "herd"] {
        let svg = saved(&format!("{plot}.svg"));
        let curves: Vec<_> =
            report["curves"].as_array().unwrap().iter().filter(|curve| curve["plot"] == plot).collect();
        assert!(
            curves.len() >= 2 && curves.iter().all(|curve| svg.contains(curve["name"].as_str().unwrap()))
        );
    }
}

#[tokio::test]
async fn it_leaves_a_store_as_it_found_it_and_strict_fails_on_a_miss() {
    let folder = folder_with_user_data();
    let before = tree(folder.path());
    // No wake is 30 times faster than copying 3 MB once it takes two round trips to the copy's one.
    let output = bench(folder.path(), "large --quick --strict --store store --delay 10ms").await;
    assert!(output.code == Some(1) && output.stderr.contains("error: missed"), "{output:?}");
    assert!(
        output.stdout.lines().any(|line| line.contains("beside a restore") && line.ends_with("MISSED")),
        "{output:?}"
    );
    assert_eq!(tree(folder.path()), before);
}

#[tokio::test]
async fn a_signal_ends_it_and_removes_what_it_stored() {
    let folder = folder_with_user_data();
    let before = tree(folder.path());
    let store = folder.path().join("store");
    let mut command = dormouse(folder.path());
    command
        .args(["bench", "commit", "--store", "store", "--delay", "1s"])
        .stderr(std::process::Stdio::piped());
    let child = command.spawn().unwrap();
    let has_data = || fs::read_dir(&store).unwrap().any(|entry| entry.unwrap().path().join("data").exists());
    eventually("it has stored a database", async || has_data()).await;
    kill_process(Pid::from_raw(child.id().unwrap().cast_signed()).unwrap(), Signal::TERM).unwrap();
    let output = child.wait_with_output().await.unwrap();
    assert!(
        output.status.code() == Some(1) && String::from_utf8_lossy(&output.stderr).contains("by a signal")
    );
    assert_eq!(tree(folder.path()), before);
}

#[tokio::test]
async fn a_wrong_call_is_refused_before_anything_is_stored() {
    let folder = tempfile::tempdir().unwrap();
    for (args, words) in [
        ("wakes", &["wakes", "wake"][..]),
        ("--store absent", &["no folder", "create it"]),
        ("--store ftp://bucket", &["not a kind of store"]),
        ("--delay 20", &["--delay", "unit"]),
        ("--delay 20s", &["1s at most"]),
        ("--tail 5ms", &["--tail needs a shorter delay"]),
        ("--bandwidth 100", &["--bandwidth", "100MB"]),
    ] {
        bench(folder.path(), args).await.fails(2, words);
    }
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 0);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_quick_run_measures_each_target_beside_a_stock_server_on_postgres() {
    let folder = tempfile::tempdir().unwrap();
    let mut command = dormouse(folder.path());
    command.env("PATH", std::env::var("DORMOUSE_TEST_POSTGRES").expect("run `.ci/run postgres`"));
    command.args("bench postgres postgres-handoff postgres-size --quick --delay 2ms --json".split(' '));
    let report = CommandOutput::of(&mut command, b"").await.json();
    let rows = report["rows"].as_array().unwrap();
    for work in [
        "with a current cache",
        "its first row, on a new host",
        "pgbench",
        "select-only",
        "longest stall",
        "in the hot set",
        "a cold scan",
        "COPY",
    ] {
        let row = rows.iter().find(|row| row["work"].as_str().unwrap().contains(work)).expect(work);
        assert!(
            row["value"].as_f64().unwrap() > 0.0 && row["baseline"]["value"].as_f64().unwrap() > 0.0,
            "{row}"
        );
    }
}
