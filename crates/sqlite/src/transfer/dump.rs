//! A SQLite file as a SQL dump, which loads into the same database here and in the sqlite3 shell.

use std::io::{self, Write};

use dormouse_core::sql::text::Spans;
use dormouse_core::{Error, ErrorCode, Result};
use dormouse_files::{ByteStream, spool_failed, written_by};
use dormouse_writer::{Export, Snapshot};
use futures::TryStreamExt;
use rusqlite::types::ValueRef;
use rusqlite::{Connection, OpenFlags};
use tokio::io::AsyncWriteExt;

use crate::connection::setup::Setup;

pub(super) type Outcome = std::result::Result<(), Box<dyn std::error::Error>>;

/// The SQL that makes the SQLite file `database` again. The file is first copied to the temporary folder.
///
/// Beside what `sqlite3 .dump` writes, it has the `user_version`, the `application_id`, rowids that a load would
/// not give again, and text with a NUL in it. It is UTF-8, unless the schema is not.
pub async fn to_sql(mut database: ByteStream) -> Result<ByteStream> {
    let (copy, path) = tempfile::NamedTempFile::new().map_err(spool_failed)?.into_parts();
    let mut copy = tokio::fs::File::from_std(copy);
    while let Some(chunk) = database.try_next().await? {
        copy.write_all(&chunk).await.map_err(spool_failed)?;
    }
    copy.flush().await.map_err(spool_failed)?;
    let failed = |cause: &dyn std::error::Error| {
        let message = format!("cannot write the database as SQL ({cause}); export it as a SQLite file");
        Error::new(ErrorCode::Unsupported, message)
    };
    let db =
        Connection::open_with_flags(&path, OpenFlags::SQLITE_OPEN_READ_ONLY).map_err(|it| failed(&it))?;
    Ok(written_by(move |output| {
        let _removed_at_the_end = path;
        dump(&db, output).map_err(|cause| failed(&*cause))
    }))
}

/// The same SQL for a snapshot, with no copy on disk.
pub async fn dump_snapshot(snapshot: Snapshot) -> Result<Export> {
    super::snapshot_file::export_with(snapshot, Setup::default(), dump).await
}

/// A row of `sqlite_schema`.
struct Object {
    kind: String,
    name: String,
    sql: Vec<u8>,
    is_virtual: bool,
}

fn dump(db: &Connection, output: &mut dyn Write) -> Outcome {
    const OBJECTS: &str = "SELECT type, name, sql, type = 'table' AND rootpage = 0 FROM sqlite_schema \
                           WHERE sql IS NOT NULL ORDER BY rowid";
    let object = |row: &rusqlite::Row<'_>| {
        let sql = row.get_ref(2)?.as_bytes()?.to_vec();
        Ok(Object { kind: row.get(0)?, name: row.get(1)?, sql, is_virtual: row.get(3)? })
    };
    let objects: Vec<Object> =
        db.prepare(OBJECTS)?.query_map([], object)?.collect::<rusqlite::Result<_>>()?;
    let of_kind = |kind: &'static str| objects.iter().filter(move |it| it.kind == kind && !it.is_virtual);

    // The sqlite3 shell knows a dump by these two lines, and then lets it write to the schema.
    writeln!(output, "PRAGMA foreign_keys=OFF;\nBEGIN TRANSACTION;")?;
    write_pragmas(db, output)?;
    for table in of_kind("table").filter(|table| !table.name.starts_with("sqlite_")) {
        write_statement(&table.sql, output)?;
        write_rows(db, &table.name, output)?;
    }
    // After the rows, so that loading those fires no trigger.
    for object in ["index", "view", "trigger"].into_iter().flat_map(of_kind) {
        write_statement(&object.sql, output)?;
    }
    // SQLite makes these two by itself, and has filled the first as the rows came.
    for (table, preparation) in
        [("sqlite_sequence", "DELETE FROM sqlite_sequence;"), ("sqlite_stat1", "ANALYZE sqlite_schema;")]
    {
        if of_kind("table").any(|it| it.name == table)
            && db.prepare(&format!("SELECT 1 FROM {table}"))?.exists([])?
        {
            writeln!(output, "{preparation}")?;
            write_rows(db, table, output)?;
        }
    }
    // A virtual table's data is in ordinary tables, which its own CREATE would make again, empty.
    for table in objects.iter().filter(|object| object.is_virtual) {
        let name = literal(&table.name);
        writeln!(output, "PRAGMA writable_schema=ON;")?;
        write!(output, "INSERT INTO sqlite_schema VALUES('table',{name},{name},0,")?;
        write_value(ValueRef::Text(&table.sql), output)?;
        writeln!(output, ");")?;
        writeln!(output, "PRAGMA writable_schema=OFF;")?;
    }
    Ok(writeln!(output, "COMMIT;")?)
}

pub(super) fn write_pragmas(db: &Connection, output: &mut dyn Write) -> Outcome {
    for pragma in ["application_id", "user_version"] {
        let value: i64 = db.pragma_query_value(None, pragma, |row| row.get(0))?;
        if value != 0 {
            writeln!(output, "PRAGMA {pragma}={value};")?;
        }
    }
    Ok(())
}

/// The stored SQL has no semicolon, and may end inside a comment.
pub(super) fn write_statement(sql: &[u8], output: &mut dyn Write) -> Outcome {
    let is_complete = |text: &Vec<u8>| Spans::new(text).next().is_some_and(|span| span.is_complete);
    let ended = [";", "\n;", "*/;"].into_iter().map(|end| [sql, end.as_bytes()].concat()).find(is_complete);
    output.write_all(&ended.ok_or("a statement of its schema has no end")?)?;
    Ok(writeln!(output)?)
}

pub(super) fn write_rows(db: &Connection, table: &str, output: &mut dyn Write) -> Outcome {
    let all: Vec<(String, bool)> = db
        .prepare("SELECT name, hidden != 0 FROM pragma_table_xinfo(?)")?
        .query_map([table], |row| Ok((row.get(0)?, row.get(1)?)))?
        .collect::<rusqlite::Result<_>>()?;
    let is_free = |alias: &&str| all.iter().all(|(name, _)| !name.eq_ignore_ascii_case(alias));
    let rowid = match ["rowid", "_rowid_", "oid"].into_iter().find(is_free) {
        Some(rowid) if needs_rowids(db, table, rowid)? => Some(rowid.to_owned()),
        _ => None,
    };
    let stored = all.iter().filter(|(_, is_generated)| !is_generated).map(|(name, _)| identifier(name));
    let columns: Vec<_> = rowid.iter().cloned().chain(stored).collect();
    let table = identifier(table);
    let list = columns.join(",");
    let named = if rowid.is_some() { format!("({list})") } else { String::new() };

    // In the order of an index the rows would get other rowids.
    let mut query = db.prepare(&format!("SELECT {list} FROM {table} NOT INDEXED"))?;
    let mut rows = query.query([])?;
    while let Some(row) = rows.next()? {
        write!(output, "INSERT INTO {table}{named} VALUES")?;
        for index in 0..columns.len() {
            output.write_all(if index == 0 { b"(" } else { b"," })?;
            write_value(row.get_ref(index)?, output)?;
        }
        output.write_all(b");\n")?;
    }
    Ok(())
}

/// Whether the table has rowids that no column holds, other than the 1, 2, 3 that a load gives. A full-text index
/// or an application may refer to them.
fn needs_rowids(db: &Connection, table: &str, rowid: &str) -> rusqlite::Result<bool> {
    // A primary key with no index of its own is the rowid.
    const HAS_HIDDEN_ROWID: &str = "SELECT NOT wr AND (NOT EXISTS (SELECT 1 FROM pragma_table_info(?1) WHERE pk) \
                                    OR EXISTS (SELECT 1 FROM pragma_index_list(?1) WHERE origin = 'pk')) \
                                    FROM pragma_table_list(?1)";
    if table.starts_with("sqlite_") || !db.query_row(HAS_HIDDEN_ROWID, [table], |row| row.get(0))? {
        return Ok(false);
    }
    let table = identifier(table);
    let has_gaps = format!("SELECT count(*) AND (min({rowid}), max({rowid})) != (1, count(*)) FROM {table}");
    db.query_row(&has_gaps, [], |row| row.get(0))
}

fn write_value(value: ValueRef<'_>, output: &mut dyn Write) -> io::Result<()> {
    match value {
        ValueRef::Null => write!(output, "NULL"),
        ValueRef::Integer(integer) => write!(output, "{integer}"),
        ValueRef::Real(real) if real.is_infinite() => write!(output, "{}e999", real.signum()),
        ValueRef::Real(real) if real.fract() == 0.0 && real.abs() < 1e15 => write!(output, "{real:?}"),
        // Older releases of SQLite round twice, and can read the shortest form as a neighbour of this value.
        ValueRef::Real(real) => write!(output, "{real:.18e}"),
        ValueRef::Blob(blob) => write!(output, "X'{}'", hex(blob)),
        // A NUL would end the statement, and a CR could be taken for part of a line's end.
        ValueRef::Text(text) => match str::from_utf8(text) {
            Ok(text) if !text.contains(['\0', '\r']) => write!(output, "{}", literal(text)),
            _ => write!(output, "CAST(X'{}' AS TEXT)", hex(text)),
        },
    }
}

fn hex(bytes: &[u8]) -> String {
    let digit = |nibble: u8| char::from(b"0123456789abcdef"[usize::from(nibble)]);
    bytes.iter().flat_map(|byte| [digit(byte >> 4), digit(byte & 15)]).collect()
}

pub(super) fn identifier(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

pub(super) fn literal(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}
