//! Which files a database has had, by our history table and by those of Prisma, Drizzle and sqlx.

use dormouse_core::MIGRATION_TABLES;

use super::folder::Migration;
use crate::client::Batch;
use crate::fleet::rows::{Cell, Rows};
use crate::fleet::session::{Session, Statement};
use crate::fleet::tenant::Dialect;
use crate::{Error, ErrorCode, Result};

/// Makes two runs on one PostgreSQL database take turns. It spells "dormouse".
const ADVISORY_LOCK: i64 = 0x646f_726d_6f75_7365;

/// One row of a history table.
struct Applied {
    /// The migration's name, or for sqlx its number, or for Drizzle when it was written.
    key: Cell,
    checksum: String,
    is_finished: bool,
}

pub(super) struct History {
    own: Vec<Applied>,
    prisma: Vec<Applied>,
    drizzle: Vec<Applied>,
    sqlx: Vec<Applied>,
}

/// What a history says of one file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum State {
    Pending,
    Applied,
    /// It has been changed or renamed since. No database may get it, in case it means something else now.
    Edited(Error),
    /// Another tool began it, and did not finish.
    Unfinished(Error),
}

impl History {
    pub async fn read(session: &mut Session) -> Result<Self> {
        let hex = match session.dialect() {
            Dialect::Sqlite => "lower(hex(checksum))",
            Dialect::Postgres => "encode(checksum, 'hex')",
        };
        // In the order of `MIGRATION_TABLES`.
        let query = |kind: usize, table: &str| match kind {
            0 => format!("SELECT name, checksum, 1 FROM {table}"),
            1 => format!(
                "SELECT migration_name, checksum, finished_at IS NOT NULL FROM {table} WHERE rolled_back_at IS NULL"
            ),
            2 => format!("SELECT created_at, hash, 1 FROM {table}"),
            _ => format!("SELECT version, {hex}, success FROM {table}"),
        };
        let mut tables: [Vec<Applied>; 4] = Default::default();
        if let Session::Sqlite(session) = session {
            // To ask first which of them exist would take another round trip.
            let queries =
                Vec::from_iter(MIGRATION_TABLES.iter().enumerate().map(|(kind, table)| query(kind, table)));
            let results = session
                .run_batch(&Vec::from_iter(queries.iter().map(String::as_str)), Batch::All, true)
                .await?;
            for (table, result) in tables.iter_mut().zip(results) {
                match result {
                    Err(error) if error.message().contains("no such table") => {}
                    result => *table = applied(result?.into()),
                }
            }
        } else {
            let names = MIGRATION_TABLES.map(literal).join(", ");
            let find = format!(
                "SELECT relname::text, oid::regclass::text FROM pg_class WHERE relkind = 'r' AND relname IN ({names})"
            );
            for row in session.query(&find).await?.rows {
                let kind = MIGRATION_TABLES.iter().position(|name| row[0].as_text() == Some(name));
                if let Some((kind, table)) = kind.zip(row[1].as_text()) {
                    tables[kind].extend(applied(session.query(&query(kind, table)).await?));
                }
            }
        }
        let [own, prisma, drizzle, sqlx] = tables;
        Ok(Self { own, prisma, drizzle, sqlx })
    }

    /// `all` are the folder's files, of which `file` is one.
    pub fn state_of(&self, file: &Migration, all: &[Migration]) -> State {
        let has_name = |row: &&Applied| row.key.as_text() == Some(&file.name);
        if let Some(row) = self.own.iter().find(has_name) {
            return if row.checksum == file.checksum { State::Applied } else { edited(file, "changed") };
        }
        let was_written_then = |file: &Migration, row: &Applied| {
            file.written_at
                .as_ref()
                .zip(row.key.as_integer())
                .is_some_and(|(times, time)| times.contains(&time))
        };
        let has_content = |row: &&Applied| {
            file.other_checksums.contains(&row.checksum)
                && !all.iter().any(|other| was_written_then(other, row))
        };
        let by_drizzle = self.drizzle.iter().find(|row| was_written_then(file, row));
        let by_others = [
            ("Prisma", self.prisma.iter().filter(has_name).max_by_key(|row| row.is_finished)),
            ("Drizzle", by_drizzle.or_else(|| self.drizzle.iter().find(has_content))),
            (
                "sqlx",
                self.sqlx
                    .iter()
                    .find(|row| row.key.as_integer().map(i128::from) == Some(file.number as i128)),
            ),
        ];
        match by_others.into_iter().find_map(|(tool, row)| Some((tool, row?))) {
            Some((tool, row)) if !row.is_finished => State::Unfinished(Error::new(
                ErrorCode::InvalidArgument,
                format!(
                    "{tool} began this migration, and did not finish it; resolve that with {tool}, or use `baseline`"
                ),
            )),
            Some((_, row)) if row.checksum.is_empty() || file.other_checksums.contains(&row.checksum) => {
                State::Applied
            }
            Some(_) => edited(file, "changed"),
            None if self.had_under_another_name(file, all) => edited(file, "renamed"),
            None => State::Pending,
        }
    }

    fn had_under_another_name(&self, file: &Migration, all: &[Migration]) -> bool {
        self.own.iter().chain(&self.prisma).any(|row| {
            let name = row.key.as_text().unwrap_or_default();
            let number = name[..name.bytes().take_while(u8::is_ascii_digit).count()].parse();
            (number == Ok(file.number) || file.other_checksums.contains(&row.checksum))
                && all.iter().all(|other| other.name != name)
        })
    }
}

fn applied(rows: Rows) -> Vec<Applied> {
    let row = |row: Vec<Cell>| {
        let [key, checksum, is_finished] = row.try_into().ok()?;
        let checksum = Cell::as_text(&checksum).unwrap_or_default().to_owned();
        Some(Applied { key, checksum, is_finished: Cell::as_integer(&is_finished) != Some(0) })
    };
    rows.rows.into_iter().filter_map(row).collect()
}

fn edited(file: &Migration, how: &str) -> State {
    State::Edited(Error::invalid(format!(
        "{} has been {how} since it was applied; put it back as it was, and make any change in a new file, or accept it as \
         it is with `baseline`",
        file.file
    )))
}

/// What begins a transaction in which a file can be recorded.
pub(super) fn begin(dialect: Dialect) -> Vec<Statement> {
    let statements = match dialect {
        Dialect::Sqlite => vec![
            "BEGIN IMMEDIATE".to_owned(),
            "CREATE TABLE IF NOT EXISTS _dormouse_migrations \
             (name TEXT PRIMARY KEY, checksum TEXT NOT NULL, applied_at TEXT NOT NULL DEFAULT CURRENT_TIMESTAMP) WITHOUT ROWID"
                .to_owned(),
        ],
        // In a schema of its own, where no tool takes it for the application's.
        Dialect::Postgres => vec![format!(
            "BEGIN ISOLATION LEVEL READ COMMITTED; SELECT pg_advisory_xact_lock({ADVISORY_LOCK}); \
             CREATE SCHEMA IF NOT EXISTS _dormouse; CREATE TABLE IF NOT EXISTS _dormouse._dormouse_migrations \
             (name text PRIMARY KEY, checksum text NOT NULL, applied_at timestamptz NOT NULL DEFAULT now())"
        )],
    };
    statements.into_iter().map(Statement::own).collect()
}

/// What records a file. Unless it `replaces`, it fails if another run has been first.
pub(super) fn record(file: &Migration, dialect: Dialect, replaces: bool) -> Statement {
    let schema = if dialect == Dialect::Postgres { "_dormouse." } else { "" };
    let on_conflict =
        if replaces { " ON CONFLICT (name) DO UPDATE SET checksum = excluded.checksum" } else { "" };
    let name = match dialect {
        Dialect::Sqlite => literal(&file.name),
        Dialect::Postgres => format!("E{}", literal(&file.name.replace('\\', "\\\\"))),
    };
    let checksum = &file.checksum;
    Statement::own(format!(
        "INSERT INTO {schema}_dormouse_migrations (name, checksum) VALUES ({name}, '{checksum}'){on_conflict}"
    ))
}

/// Two statements for SQLite, around a file that has been recorded. The second fails if more rows break a foreign key than
/// did at the first. Meanwhile the record has their count, in place of its time.
pub(super) fn count_broken_keys(file: &Migration) -> [Statement; 2] {
    let count = "(SELECT count(*) FROM pragma_foreign_key_check)";
    [count.to_owned(), format!("iif({count} <= applied_at + 0, CURRENT_TIMESTAMP, NULL)")].map(|value| {
        Statement::own(format!(
            "UPDATE _dormouse_migrations SET applied_at = {value} WHERE name = {}",
            literal(&file.name)
        ))
    })
}

fn literal(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}
