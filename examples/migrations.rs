//! Migrating each tenant's schema as it wakes. Twenty first requests race, and the migration runs once, before any of them.
//!
//! `cargo run --example migrations`

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use dormouse::sqlite::SqliteEngine;
use dormouse::sqlite::rusqlite::functions::FunctionFlags;
use dormouse::sqlite::rusqlite::{self, Connection};
use dormouse::{BoxError, Controller, Wake};
use futures::future::try_join_all;

/// A tenant's `user_version` says how many of these it has had.
const MIGRATIONS: [&str; 2] = [
    "CREATE TABLE customers (name TEXT NOT NULL)",
    "CREATE INDEX customers_by_initials ON customers (initials(name))",
];

/// Returns how many migrations it ran.
async fn migrate(wake: &Wake) -> Result<usize, BoxError> {
    let Some(db) = wake.sqlite().filter(|_| wake.is_writable()) else { return Ok(0) };
    let version: usize = db.query_one("PRAGMA user_version", ()).await?;
    for (index, migration) in MIGRATIONS.iter().enumerate().skip(version) {
        // One transaction, so that a crash cannot leave the version behind the schema.
        db.batch(format!("{migration}; PRAGMA user_version = {}", index + 1).as_str()).await?;
        wake.report_progress();
    }
    Ok(MIGRATIONS.len().saturating_sub(version))
}

/// The index needs this function on every connection that writes to its table.
fn add_functions(db: &Connection) -> rusqlite::Result<()> {
    let flags =
        FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_DETERMINISTIC | FunctionFlags::SQLITE_INNOCUOUS;
    db.create_scalar_function("initials", 1, flags, |call| {
        let name: String = call.get(0)?;
        Ok(name.split_whitespace().filter_map(|word| word.chars().next()).collect::<String>())
    })
}

#[tokio::main]
async fn main() -> dormouse::Result<()> {
    let migrations_run = Arc::new(AtomicUsize::new(0));
    let counter = migrations_run.clone();
    let controller = Controller::builder("memory://")
        .engine(Arc::new(SqliteEngine::new().on_connection(add_functions)))
        .on_wake(move |wake| {
            let counter = counter.clone();
            async move {
                counter.fetch_add(migrate(&wake).await?, Ordering::Relaxed);
                Ok(())
            }
        })
        .build()
        .await?;
    controller.create_database("tenant-7").await?;

    let request = async |number: usize| {
        let tenant = controller.start("tenant-7", "main").await?;
        tenant.sqlite().execute("INSERT INTO customers VALUES (?)", (format!("March Hare {number}"),)).await
    };
    try_join_all((0..20).map(request)).await?;

    // The next wake finds nothing to do.
    controller.stop("tenant-7", "main").await?;
    let tenant = controller.start("tenant-7", "main").await?;
    let count = "SELECT count(*) FROM customers WHERE initials(name) LIKE 'MH%'";
    let customers: i64 = tenant.sqlite().query_one(count, ()).await?;
    let migrations = migrations_run.load(Ordering::Relaxed);
    println!("{customers} requests were served, and each of the {migrations} migrations ran once");
    assert_eq!((customers, migrations), (20, MIGRATIONS.len()));
    controller.shutdown().await
}
