//! The tokens of a sign-up service, and of CI.

use super::{Fleet, names};

on_both_engines!(
    a_prefix_token_manages_its_own_databases_and_no_others,
    a_ci_token_diffs_and_extends_within_its_cap
);

async fn a_prefix_token_manages_its_own_databases_and_no_others(fleet: &Fleet) {
    fleet.create("seed").await;
    fleet.create("secret").await;
    fleet.write("m/1_two.sql", "INSERT INTO t VALUES (2)");
    let token = fleet.token("--prefix t- --template seed").await;
    let run = async |words: &str| fleet.run_as(&token, words, &[]).await;
    for words in [
        "create t-a --template seed label.plan=pro",
        "set t-a max_size=1GB",
        "migrate m",
        "delete t-a",
        "undelete t-a",
    ] {
        run(words).await.ok();
    }
    assert_eq!(names(&run("list --json").await.json()["databases"], "name"), ["t-a"]);
    let tenants_own = run("token create t-a/main").await.ok();
    let rows = fleet.run_as(tenants_own.trim(), "sql t-a --csv", &["SELECT max(v) AS v FROM t"]).await.ok();
    assert_eq!(rows.lines().last(), Some("2"));

    fleet.run("delete secret").await.ok();
    assert_eq!(run("list --deleted --json").await.json()["deleted"].to_string(), "[]");
    run("undelete secret").await.fails(1, &["token"]);
    fleet.run("undelete secret").await.ok();
    for words in [
        "create other",
        "create t-b --template secret",
        "create t-b --template seed --at 1",
        "delete seed",
        "gc secret",
        "url secret",
        "export seed out.sql",
        "token create secret",
        "token create --prefix t-",
        "list --prefix s",
        "instances",
        "drain",
    ] {
        run(words).await.fails(1, &["token"]);
    }
    fleet.run_as(&token, "sql secret", &["SELECT 1"]).await.fails(1, &["token"]);

    let ids = names(&fleet.run("token list --json").await.json()["tokens"], "id");
    fleet.run(&format!("token revoke {}", ids[0])).await.ok();
    run("list").await.fails(1, &["token"]);
}

async fn a_ci_token_diffs_and_extends_within_its_cap(fleet: &Fleet) {
    fleet.create("shop").await;
    let token = fleet.token("shop --manage-prefix pr- --max-ttl 7d").await;
    let run = async |words: &str| fleet.run_as(&token, words, &[]).await;
    assert!(run("branch create shop/pr-1 --json").await.json()["expires_at"].is_string());
    run("diff shop shop/pr-1").await.ok();
    fleet.write("m/1_note.sql", "ALTER TABLE t ADD note text");
    run("migrate m shop/pr-1").await.ok();
    assert_eq!(run("diff shop shop/pr-1").await.code, Some(1));
    assert_eq!(fleet.branches("shop").await, ["main", "pr-1"]);

    run("set shop/pr-1 ttl=7d").await.ok();
    for words in ["set shop/pr-1 ttl=8d", "set shop/pr-1 ttl=none", "branch create shop/pr-2 --ttl 8d"] {
        run(words).await.fails(1, &["7days at most"]);
    }
    for words in ["set shop ttl=1d", "set shop/pr-1 max_size=none", "migrate m shop", "undelete shop/pr-1"] {
        assert_eq!(run(words).await.code, Some(1), "{words}");
    }
    fleet.run("diff shop shop").await.ok();
}
