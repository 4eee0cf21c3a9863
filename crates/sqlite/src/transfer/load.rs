//! Runs a SQL dump into a new SQLite file.
#![allow(unsafe_code)]

use std::ffi::{CStr, CString};
use std::fs::File;
use std::io::Seek;
use std::ptr::null_mut;

use dormouse_core::sql::text::{Kind, Spans, count_lines};
use dormouse_core::{Error, ErrorCode, Result, format_size};
use rusqlite::config::DbConfig;
use rusqlite::ffi;

use super::context::{ImportContext, Opened};
use super::features::{Feature, NAME_IS_NOT_UTF8};
use super::script::Script;
use super::{file_type, spool_failed};
use crate::connection::authorizer::Mode;
use crate::connection::guard::cancelled;
use crate::error::from_sqlite;

pub(super) fn load(mut dump: &File, name: &str, import: &ImportContext) -> Result<File> {
    let database = tempfile::tempfile().map_err(spool_failed)?;
    let mut loader = Loader::new(&database, import)?;
    dump.rewind().map_err(spool_failed)?;
    let mut script = Script::new(dump);
    let mut text = Vec::new();
    // An unfinished statement is looked at again only when it has doubled, which keeps the work linear.
    let mut next_look = 0;
    let mut lines_read = 0;
    while let Some(piece) = script.next_piece().map_err(spool_failed)? {
        let is_text = dormouse_files::check_text(&piece, lines_read);
        if loader.bytes_read == 0 {
            is_text.map_err(|error| error.context("not a SQLite database or a SQL dump"))?;
            file_type::check(name, &piece)?;
        } else {
            is_text?;
        }
        lines_read += count_lines(&piece);
        loader.bytes_read += piece.len() as u64;
        loader.count_text(text.len() + piece.len())?;
        text.extend(piece);
        if text.len() >= next_look {
            loader.run_complete(&mut text)?;
            next_look = (text.len() * 2).min(import.limits.max_statement_bytes() + 1);
        }
    }
    loader.run_complete(&mut text)?;
    loader.finish(&text)?;
    Ok(database)
}

/// Runs one statement byte for byte. rusqlite takes only UTF-8, and a dump has whatever its strings had.
fn execute(db: &rusqlite::Connection, sql: &CStr) -> rusqlite::Result<()> {
    // SAFETY: the handle is that of an open connection, which only this thread uses. `sql` ends in a NUL. The
    // message lasts until the next call on the connection, and is copied before that.
    unsafe {
        let handle = db.handle();
        if ffi::sqlite3_exec(handle, sql.as_ptr(), None, null_mut(), null_mut()) == ffi::SQLITE_OK {
            return Ok(());
        }
        let message = CStr::from_ptr(ffi::sqlite3_errmsg(handle)).to_string_lossy().into_owned();
        Err(rusqlite::Error::SqliteFailure(
            ffi::Error::new(ffi::sqlite3_extended_errcode(handle)),
            Some(message),
        ))
    }
}

struct Loader<'a> {
    file: Opened,
    import: &'a ImportContext,
    bytes_read: u64,
    /// The memory that has been taken for the text.
    text_memory: u64,
    /// How many lines came before the text that has not run yet.
    lines: usize,
    /// The last statement that ran, and its line.
    last: Option<(Kind, usize)>,
    /// The line on which the open transaction began.
    began: usize,
}

impl<'a> Loader<'a> {
    fn new(database: &File, import: &'a ImportContext) -> Result<Self> {
        let file = import.open(database)?;
        let db = &file.db;
        // `.dump` makes a virtual table by writing its schema row and its shadow tables. The file is
        // checked afterwards.
        db.set_db_config(DbConfig::SQLITE_DBCONFIG_DEFENSIVE, false).map_err(from_sqlite)?;
        // As in the sqlite3 shell, since a dump's rows come in any order.
        db.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_FKEY, false).map_err(from_sqlite)?;
        Ok(Self { file, import, bytes_read: 0, text_memory: 0, lines: 0, last: None, began: 0 })
    }

    /// Takes the memory for a text of this length, and for the copy that SQLite is given. Its buffer does not shrink.
    fn count_text(&mut self, length: usize) -> Result<()> {
        let more = (2 * length as u64).saturating_sub(self.text_memory);
        let line = self.lines + 1;
        self.file
            .guard
            .meter
            .take_memory(more)
            .map_err(|error| error.context(format_args!("line {line}")))?;
        self.text_memory += more;
        Ok(())
    }

    /// Runs the complete statements at the start of `text`, and removes them from it.
    fn run_complete(&mut self, text: &mut Vec<u8>) -> Result<()> {
        let mut done = 0;
        for statement in Spans::new(text).take_while(|statement| statement.is_complete) {
            let line = self.lines + statement.line;
            done = statement.range.end;
            self.run(&text[statement.range], line)
                .map_err(|error| error.context(format_args!("line {line}")))?;
        }
        self.lines += count_lines(&text[..done]);
        text.drain(..done);
        if text.len() > self.import.limits.max_statement_bytes() {
            let line = self.unfinished_line(text);
            let limit = format_size(self.import.limits.max_statement_bytes() as u64);
            let message = format!("the statement is over {limit}; split it, or close its quote");
            let error = Error::new(ErrorCode::TooLarge, message);
            return Err(error.context(format_args!("line {}", line.unwrap_or(self.lines + 1))));
        }
        Ok(())
    }

    fn unfinished_line(&self, remaining: &[u8]) -> Option<usize> {
        Spans::new(remaining).next().map(|statement| self.lines + statement.line)
    }

    fn run(&mut self, sql: &[u8], line: usize) -> Result<()> {
        if self.import.cancel.is_cancelled() {
            return Err(cancelled());
        }
        if self.file.db.is_autocommit() {
            self.began = line;
        }
        self.import.arm(&self.file.guard, Mode::Dump, self.bytes_read);
        self.file.guard.checkpoint()?;
        let terminated = CString::new(sql).expect("text with a NUL was refused as it was read");
        execute(&self.file.db, &terminated).map_err(|error| self.explain(sql, error))?;
        self.file.guard.check_fault()?;
        self.last = Some((Kind::of(sql), line));
        Ok(())
    }

    fn explain(&self, sql: &[u8], error: rusqlite::Error) -> Error {
        let error = self.file.guard.explain(error);
        if let Some(feature) = Feature::missing(&self.file.db, sql) {
            let feature = feature.describe();
            return Error::invalid(format!(
                "it needs {feature}, which Dormouse lacks; take that out of the dump"
            ));
        }
        // rusqlite denies whatever has such a name. The guard's own refusals are in other words.
        let is_denied =
            error.message().starts_with("not authorized") || error.message().ends_with("prohibited");
        if is_denied && str::from_utf8(sql).is_err() {
            return Error::invalid(NAME_IS_NOT_UTF8);
        }
        error
    }

    fn finish(self, remaining: &[u8]) -> Result<()> {
        let problem = match (self.unfinished_line(remaining), self.last) {
            (Some(line), _) => {
                format!("it ends inside the statement on line {line}; copy it again, or add the semicolon")
            }
            (None, None) => "it has no SQL statement in it; give a SQLite file or a SQL dump".to_owned(),
            _ if !self.file.db.is_autocommit() => {
                format!(
                    "it ends inside the transaction begun on line {}; copy it again, or add COMMIT",
                    self.began
                )
            }
            (None, Some((Kind::Rollback, line))) => {
                format!(
                    "it ends with ROLLBACK on line {line}, as the dump of a damaged database does; dump it again"
                )
            }
            (None, Some(_)) => return Ok(()),
        };
        Err(Error::invalid(problem))
    }
}
