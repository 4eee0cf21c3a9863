//! Unlogged tables in copies of a running branch.

use super::*;

const SUMS: &str = "SELECT count(*), count(*) = (SELECT count(*) FROM logged) FROM cache";

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn each_copy_of_a_busy_branch_has_its_unlogged_rows_as_of_its_other_rows_on_postgres() {
    let (mut server, url) = with_app(setup(&["--launcher", "process"])).await;
    let client = connect(&url).await;
    value(&client, "CREATE TABLE cache (id serial PRIMARY KEY, body text); CREATE TABLE logged ()").await;
    server.cli(&["branch", "create", "app/reset"]).await.ok();
    value(&client, "ALTER TABLE cache SET UNLOGGED").await;
    let add = "INSERT INTO cache (body) SELECT string_agg(md5(n::text), '') FROM generate_series(1, 200) n; \
               INSERT INTO logged DEFAULT VALUES";
    value(&client, add).await;
    let write = async {
        loop {
            value(&client, add).await;
        }
    };
    let copy = async {
        server.cli(&["branch", "create", "app/child"]).await.ok();
        server.cli(&["branch", "create", "app/grandchild", "--from", "child"]).await.ok();
        server.cli(&["branch", "reset", "app/reset"]).await.ok();
        server.cli(&["create", "twin", "--template", "app"]).await.ok();
        import(&server, "moved", &[], server.cli(&["export", "app", "-"]).await.ok()).await.ok();
        import(&server, "second", &[], server.cli(&["export", "app/child", "-"]).await.ok()).await.ok();
    };
    tokio::select! {
        () = copy => {}
        () = write => {}
    }
    for target in ["app/child", "app/grandchild", "app/reset", "twin", "moved", "second"] {
        let url = server.cli(&["url", target]).await.ok().trim().to_owned();
        let sums = query_once(&url, &format!("{add}; {SUMS}")).await;
        assert!(sums.ends_with("|t") && !sums.starts_with("1|"), "{target}: {sums}");
        if target.starts_with("app") {
            amcheck(&url).await;
        }
    }

    // Those files are stale now, so a crash must empty the table, as it does anywhere.
    for worker in server.setup.workers() {
        worker.signal(crate::server::Signal::KILL);
    }
    server.kill().await;
    let server = server.setup.start().await;
    for branch in ["main", "child"] {
        assert_eq!(query_once(&server.client.url("app", branch).await.unwrap(), SUMS).await, "0|f");
    }
}
