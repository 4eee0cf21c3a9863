//! A snapshot's schema as a SQL dump. It reads only the pages that it needs.

use std::io::Write;

use dormouse_core::{MIGRATION_TABLES, Result};
use dormouse_writer::{Export, Snapshot};
use rusqlite::Connection;

use super::dump::{Outcome, write_pragmas, write_rows, write_statement};
use super::snapshot_file::export_with;
use crate::connection::setup::Setup;

/// The rows of `sqlite_schema` that statements made. A virtual table makes its own shadow tables, and `vec0` does not
/// declare all of its own.
pub const DECLARED_OBJECTS: &str = "SELECT rowid AS position, * FROM sqlite_schema \
    WHERE sql IS NOT NULL AND substr(name, 1, 7) != 'sqlite_' \
    AND name NOT IN (SELECT name FROM pragma_table_list WHERE type = 'shadow') \
    AND NOT (name GLOB '*_vector_chunks[0-9][0-9]' \
             AND substr(name, 1, length(name) - 16) IN (SELECT name FROM pragma_table_list WHERE type = 'virtual'))";

pub(crate) async fn export_schema(snapshot: Snapshot, setup: Setup) -> Result<Export> {
    export_with(snapshot, setup, dump_schema).await
}

fn dump_schema(db: &Connection, output: &mut dyn Write) -> Outcome {
    // Tables come first, since the others need them.
    let query = format!(
        "SELECT type = 'table', name, sql FROM ({DECLARED_OBJECTS}) ORDER BY type != 'table', type = 'trigger', position"
    );
    writeln!(output, "BEGIN TRANSACTION;")?;
    write_pragmas(db, output)?;
    let mut objects = db.prepare(&query)?;
    let mut objects = objects.query([])?;
    while let Some(object) = objects.next()? {
        let (is_table, name): (bool, String) = (object.get(0)?, object.get(1)?);
        write_statement(object.get_ref(2)?.as_bytes()?, output)?;
        if is_table && MIGRATION_TABLES.contains(&name.as_str()) {
            write_rows(db, &name, output)?;
        }
    }
    Ok(writeln!(output, "COMMIT;")?)
}
