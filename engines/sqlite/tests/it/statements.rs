//! What one statement or script does.

use crate::fixture::{Db, Talk};

#[tokio::test]
async fn rows_outlive_a_sleep_and_a_crash_with_an_empty_cache() {
    let db = Db::with("CREATE TABLE t(x); INSERT INTO t VALUES (1)").await;
    let mut session = db.session();
    db.sleep().await;
    session.script("BEGIN; SELECT * FROM t; INSERT INTO t VALUES (2); COMMIT").await.unwrap();
    db.crash().await;
    assert_eq!(session.ok("SELECT x FROM t").await, "1;2");
}
