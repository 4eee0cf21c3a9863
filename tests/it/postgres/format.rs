//! A PostgreSQL database that an earlier release wrote. `tests/formats/README.md` says what is in it.

use super::{amcheck, query_once, setup, with_password};

/// Each branch, its password, and what its view `digest` showed.
const BRANCHES: [(&str, &str, &str); 3] = [
    ("main", "6f18b5e13d6758f85defb1e1d1b4e90f", "532|141778|36066444e3c8c04875415524e1096ef6"),
    ("stopped", "57dad092106c3b1dda73e73c7f609177", "401|100501|624d3f5f78484633d82b31acb895e625"),
    ("of-running", "f43b0e7e3cbe7689c559b684b277952a", "501|125751|37d7a0832ea5aed2e4fa99ffd1bca5e8"),
];

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_database_of_format_1_opens_whole_on_postgres() {
    let server = crate::format::open(setup(&[]), "1/postgres").await;
    assert_eq!(server.client.check("app").await.unwrap().problems, [""; 0]);

    // Twice: as it was left, and once this release has written to it and collected its garbage.
    for round in 0..2 {
        for (branch, password, digest) in BRANCHES {
            let url = server.client.url("app", branch).await.unwrap();
            assert!(url.contains(password), "{url}");
            assert_eq!(query_once(&url, "TABLE digest").await, digest, "{branch}");
            // Its sequence must not give an id again.
            let write = format!(
                "CREATE TABLE later_{round} (v int); INSERT INTO orders (note) VALUES ('new'); \
                 DELETE FROM orders WHERE note = 'new'"
            );
            query_once(&url, &write).await;
            // Format 1 had taken these from the owner.
            let rights = format!("CREATE ROLE web_{round} LOGIN PASSWORD 'p'; SELECT pg_cancel_backend(0)");
            assert_eq!(query_once(&url, &rights).await, "f");
            let web = with_password(&url.replace("owner", &format!("web_{round}")), "p");
            query_once(&web, "CREATE TEMPORARY TABLE scratch (); SELECT lo_unlink(lo_create(0))").await;
            amcheck(&url).await;
            server.client.force_stop("app", branch).await.unwrap();
        }
        server.client.gc("app").await.unwrap();
        assert!(server.cli(&["list"]).await.ok().contains("postgres 18"));
    }
    assert_eq!(server.client.check("app").await.unwrap().problems, [""; 0]);
}
