//! Stores that earlier releases wrote. `tests/formats/README.md` says what is in each. They are never written again.

use std::path::Path;

use dormouse::{Access, At, ErrorCode, Lsn, Page};
use serde_json::Value;

use crate::server::{Server, Setup, tree};

/// A server on a copy of one of them, which keeps its history however old that has grown.
pub async fn open(setup: Setup, name: &str) -> Server {
    let from = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/formats").join(name);
    for file in tree(&from).into_iter().filter(|path| path.is_file()) {
        let to = setup.path("store").join(file.strip_prefix(&from).unwrap());
        std::fs::create_dir_all(to.parent().unwrap()).unwrap();
        std::fs::copy(file, to).unwrap();
    }
    setup.with_admin_token().flags(&["--history-retention", "99years"]).start().await
}

#[tokio::test]
async fn a_store_of_format_1_opens_whole() {
    const DIGEST: &str = "SELECT count(*), sum(id), sum(length(note)), max(note) FROM orders";
    let server = open(Setup::new(), "1/sqlite").await;
    let expected: Value = serde_json::from_str(include_str!("../formats/1/expected.json")).unwrap();
    assert!(
        server.cli(&["check", "shop", "--store", "store"]).await.ok().contains("shop is sound: 5 branches")
    );
    let databases = server.client.list_databases(&Page::default()).await.unwrap().databases;
    assert_eq!(Vec::from_iter(databases.iter().map(|db| db.name.as_str())), ["imported", "shop"]);

    let branches = server.client.list_branches("shop", &Page::default()).await.unwrap().branches;
    assert_eq!(branches.len(), expected["branches"].as_array().unwrap().len());
    for (branch, recorded) in branches.iter().zip(expected["branches"].as_array().unwrap()) {
        let actual = serde_json::to_value(branch).unwrap();
        for field in ["name", "parent", "base_lsn", "head_lsn", "created_at", "protected", "max_size_bytes"] {
            assert_eq!(actual[field], recorded[field], "{field} of {}", branch.name);
        }
        assert_eq!(actual["usage"]["commits"], recorded["usage"]["commits"]);
    }
    assert_eq!(server.client.branch("shop", "past").await.unwrap().tuning.access, Access::ReadOnly);

    // Twice: as it was left, and once this release has written to it and collected its garbage.
    for round in 0..2 {
        for (target, digest) in expected["digests"].as_object().unwrap() {
            assert_eq!(server.sql(target, DIGEST).await[0].join("|"), *digest, "{target}");
            assert_eq!(server.sql(target, "PRAGMA integrity_check").await, [["ok"]]);
        }
        for branch in ["main", "crashed"] {
            server.sql(&format!("shop/{branch}"), &format!("CREATE TABLE later_{round} (v)")).await;
            server.client.stop("shop", branch).await.unwrap();
        }
        server.client.gc("shop").await.unwrap();
    }
    server.client.create_branch("shop", "early", "main", At::Lsn(Lsn::new(2))).await.unwrap();
    assert_eq!(server.sql("shop/early", "SELECT count(*) FROM orders").await, [["10"]]);
    let undo = Lsn::new(expected["undo"].as_u64().unwrap());
    server.client.reset_branch("shop", "undone", Some(At::Lsn(undo))).await.unwrap();
    assert_eq!(server.sql("shop/undone", "SELECT count(*) FROM orders").await, [["0"]]);

    let delete_with = async |token: &str| {
        server
            .stream("shop/main")
            .with_token(expected[token].as_str().unwrap())
            .execute("DELETE FROM orders")
            .await
    };
    assert_eq!(delete_with("reader").await.unwrap_err()["code"], "SQLITE_READONLY");
    assert_eq!(delete_with("revoked").await.unwrap_err()["code"], "unauthorized");
    assert_eq!(server.client.check("shop").await.unwrap().problems, [""; 0]);
}

#[tokio::test]
async fn a_large_layer_and_a_hot_set_of_format_1_open() {
    let server = open(Setup::new(), "1/large").await;
    // A wake would go on without a hot set that it cannot read, but a check does not.
    assert_eq!(server.client.check("large").await.unwrap().problems, [""; 0]);
    let hot = "SELECT substr(note, 1, 16) FROM orders WHERE id = 1200";
    assert_eq!(server.sql("large/main", hot).await, [["24c2825716058dcb"]]);
    let all = "SELECT count(*), sum(length(note)), substr(max(note), 1, 16) FROM orders";
    assert_eq!(server.sql("large/main", all).await, [["1401", "1400001", "ff803da1782a85bb"]]);
    assert_eq!(server.sql("large/main", "PRAGMA integrity_check").await, [["ok"]]);
}

#[tokio::test]
async fn a_link_of_format_1_still_ties_a_child_to_its_parent() {
    let server = open(Setup::new(), "1/link").await;
    server.client.gc("shop").await.unwrap();
    assert_eq!(server.client.check("shop").await.unwrap().problems, [""; 0]);
    let notes = server.sql("shop/child", "SELECT note, count(*) FROM orders GROUP BY note").await;
    assert_eq!(notes, [["child", "8"], ["main", "1"], ["parent", "1"]]);

    let refusal = server.client.delete_branch("shop", "parent", false).await.unwrap_err();
    assert_eq!(refusal.code(), ErrorCode::HasChildren);
    server.client.delete_branch("shop", "parent", true).await.unwrap();
    assert_eq!(server.client.branch("shop", "child").await.unwrap_err().code(), ErrorCode::NotFound);
}
