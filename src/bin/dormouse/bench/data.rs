//! The databases that are measured. Each has a table `t` of random bytes, which do not compress.

use std::ops::Range;
use std::path::Path;

use dormouse::sqlite::rusqlite::Connection;
use dormouse::sqlite::{Sqlite, open_import};
use dormouse::{Controller, InstanceHandle};
use tempfile::NamedTempFile;

use super::Result;
use super::harness::Harness;
use super::load::concurrently;

pub const POINT_READ: &str = "SELECT v FROM t WHERE id = ?";
/// It reads every page of the table.
pub const SCAN: &str = "SELECT sum(length(v)) FROM t";
pub const INSERT: &str = "INSERT INTO t (v) VALUES (randomblob(100))";
pub const ROW_BYTES: u64 = 1000;
/// The rows of each database of a fleet.
pub const FLEET_ROWS: u64 = 10;

/// The SQL that makes and fills the table.
pub fn fill(rows: u64) -> String {
    format!(
        "CREATE TABLE t (id INTEGER PRIMARY KEY, v BLOB);
         WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {rows})
         INSERT INTO t SELECT i, randomblob({ROW_BYTES}) FROM n"
    )
}

/// The size of a database with this many rows, such as "30 MB".
pub fn size(rows: u64) -> String {
    crate::output::size(rows * ROW_BYTES).replace(".0 ", " ")
}

/// Ids from all over a table, in no order.
pub fn scattered_id(number: usize, rows: u64) -> i64 {
    (1 + (number as u64 + 1) * 2_654_435_761 % rows) as i64
}

/// A local SQLite file.
pub fn file(rows: u64) -> Result<NamedTempFile> {
    let file = NamedTempFile::new()?;
    let fill = format!("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; {}", fill(rows));
    tokio::task::block_in_place(|| Connection::open(&file)?.execute_batch(&fill))?;
    Ok(file)
}

pub async fn import(controller: &Controller, db: &str, file: &Path) -> Result<()> {
    controller.import(db, open_import(file).await?).await?;
    Ok(())
}

/// Makes a Cold database, and gives the local file that it is a copy of.
pub async fn create_cold(harness: &Harness, db: &str, rows: u64) -> Result<NamedTempFile> {
    let seeder = harness.seeder().await?;
    let file = file(rows)?;
    import(&seeder, db, file.path()).await?;
    seeder.shutdown().await?;
    Ok(file)
}

/// The name of one database of a fleet.
pub fn fleet_db(number: usize) -> String {
    format!("db{number}")
}

/// Makes the databases of a fleet that have these numbers. They are small, have been written and read,
/// and are Cold.
pub async fn create_fleet(harness: &Harness, numbers: Range<usize>) -> Result<()> {
    let seeder = harness.seeder().await?;
    concurrently(numbers.len(), async |number| {
        let db = fleet_db(numbers.start + number);
        seeder.create_database(&db).await?;
        seeder.start(&db, "main").await?.sqlite().batch(fill(FLEET_ROWS).as_str()).await?;
        first_row(&seeder, &db, "main", 1).await?;
        seeder.stop(&db, "main").await?;
        Ok(())
    })
    .await?;
    Ok(seeder.shutdown().await?)
}

pub async fn read(sql: &Sqlite, id: i64) -> Result<()> {
    let row = sql.query_one::<Vec<u8>>(POINT_READ, [id]).await?;
    check_size(row.len() as u64, ROW_BYTES)
}

/// Wakes a branch, and reads one row.
pub async fn first_row(controller: &Controller, db: &str, branch: &str, id: i64) -> Result<InstanceHandle> {
    let handle = controller.start(db, branch).await?;
    read(handle.sqlite(), id).await?;
    Ok(handle)
}

/// A fast answer counts only if it is right.
pub fn check_size(bytes: u64, expected: u64) -> Result<()> {
    if bytes == expected { Ok(()) } else { Err(format!("read {bytes} bytes in place of {expected}").into()) }
}
