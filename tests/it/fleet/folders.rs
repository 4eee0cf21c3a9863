//! Folders of migrations, as people and tools write them. The clients' suite has Drizzle's.

use sha2::{Digest, Sha256, Sha384};

use super::Fleet;

on_both_engines!(what_prisma_applied_is_not_run_again, what_sqlx_applied_is_not_run_again);

const SECOND: &str = "INSERT INTO t VALUES (2);\n";
const THIRD: &str = "INSERT INTO t VALUES (3);\n";

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

async fn what_prisma_applied_is_not_run_again(fleet: &Fleet) {
    fleet.create("shop").await;
    fleet.write("m/migration_lock.toml", "provider = \"any\"");
    fleet.write("m/20300101000000_two/migration.sql", SECOND);
    fleet.write("m/20300102000000_three/migration.sql", THIRD);
    let checksum = hex(&Sha256::digest(SECOND));
    let history = format!(
        "CREATE TABLE _prisma_migrations (migration_name text, checksum text, finished_at timestamp, rolled_back_at timestamp);
         INSERT INTO _prisma_migrations VALUES ('20300101000000_two', '{checksum}', NULL, NULL)"
    );
    fleet.sql("shop", &history).await;
    let unfinished = fleet.run("migrate m").await;
    assert!(unfinished.code == Some(1) && unfinished.stdout.contains("Prisma began"), "{unfinished:?}");
    fleet.sql("shop", "UPDATE _prisma_migrations SET finished_at = '2030-01-01'").await;
    fleet.run("migrate m").await.ok();
    assert_eq!(fleet.values("shop").await, "1 3");
}

async fn what_sqlx_applied_is_not_run_again(fleet: &Fleet) {
    fleet.create("shop").await;
    fleet.write("m/0001_two.up.sql", SECOND);
    fleet.write("m/0002_three.up.sql", THIRD);
    fleet.write("m/0002_three.down.sql", "DELETE FROM t;");
    let checksum = hex(&Sha384::digest(SECOND));
    let checksum = if fleet.is_sqlite() { format!("x'{checksum}'") } else { format!("'\\x{checksum}'") };
    let history = format!(
        "CREATE TABLE _sqlx_migrations (version bigint, success boolean, checksum bytea);
         INSERT INTO _sqlx_migrations VALUES (1, true, {checksum})"
    );
    fleet.sql("shop", &history).await;
    fleet.run("migrate m").await.ok();
    assert_eq!(fleet.values("shop").await, "1 3");
}

#[tokio::test]
async fn a_file_is_the_same_however_it_was_saved() {
    let fleet = Fleet::start("sqlite").await;
    fleet.create("shop").await;
    let text = "-- é\nINSERT INTO t VALUES (length('a\nb'));\n";
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16 = Vec::from_iter(windows.encode_utf16().flat_map(u16::to_le_bytes));
    for (name, bytes) in [("README.md", "words"), (".DS_Store", "\0"), ("._1_one.sql", "\0")] {
        fleet.write(&format!("m/{name}"), bytes);
    }
    for bytes in [utf16, windows.into_bytes(), text.into()] {
        fleet.write("m/1_one.sql", bytes);
        fleet.run("migrate m").await.ok();
        assert_eq!(fleet.values("shop").await, "1 3");
    }
}

#[tokio::test]
async fn a_folder_that_leaves_a_doubt_is_refused() {
    let fleet = Fleet::start("sqlite").await;
    fleet.create("shop").await;
    for (folder, name, bytes, words) in [
        ("a", "01_again.sql", THIRD.as_bytes(), "same number"),
        ("b", "users.sql", THIRD.as_bytes(), "number"),
        ("c", "2_notepad.sql.txt", THIRD.as_bytes(), ".txt"),
        ("d", "2_latin.sql", b"SELECT '\xe9';", "UTF-8"),
        ("e", "2_both.sql", b"SELECT 1;\n-- migrate:down\nDROP TABLE t;", "undo"),
        ("f", "2_both.sql", b"-- Up\nSELECT 1;\n--- DOWN ---\nDROP TABLE t;", "undo"),
        ("g", "2_two_down.sql", b"DROP TABLE t;", ".down.sql"),
        ("h", "2_open.sql", b"SELECT 1; /* then\nSELECT 2;", "inside a comment"),
    ] {
        fleet.write(&format!("{folder}/1_two.sql"), SECOND);
        fleet.write(&format!("{folder}/{name}"), bytes);
        fleet.run(&format!("migrate {folder}")).await.fails(1, &[name, words]);
    }
    fleet.run("migrate missing").await.fails(1, &["missing"]);
    assert_eq!(fleet.values("shop").await, "1");
}
