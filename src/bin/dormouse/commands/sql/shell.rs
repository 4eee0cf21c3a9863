//! The prompt of `dormouse sql`, at a terminal.

use dormouse::{BranchRef, Client, Error, ErrorCode, Result, SqlSession};
use dormouse_postgres::{Connection, Script};
use dormouse_sqlite::split_script;
use rustyline::DefaultEditor;
use rustyline::error::ReadlineError;

use super::{dot_commands, postgres, sqlite};
use crate::output::rows::Format;
use crate::output::{self, one_line};

pub enum Shell {
    Sqlite(Box<SqlSession>),
    /// There is no connection until one is needed, and none after it was lost.
    Postgres {
        url: String,
        connection: Option<Connection>,
    },
}

impl Shell {
    /// Reads statements and runs them, until Ctrl-D. An error ends only what was typed with it.
    pub async fn run(mut self, client: &Client, target: &BranchRef, format: Format) -> Result<()> {
        let unreadable =
            |cause| Error::new(ErrorCode::Unavailable, format!("cannot read the terminal: {cause}"));
        let mut editor = DefaultEditor::new().map_err(unreadable)?;
        let mut typed = String::new();
        output::note("End each statement with a semicolon. Ctrl-C drops what is typed, and Ctrl-D leaves.");
        output::note("There are also .tables, .schema and .dump.");
        loop {
            let prompt = format!("{target}{}> ", if self.in_transaction() { "*" } else { "" });
            let prompt = if typed.is_empty() { prompt } else { format!("{:>1$}", "...> ", prompt.len()) };
            match editor.readline(&prompt) {
                Ok(line) if typed.is_empty() && line.trim().is_empty() => {}
                Ok(line) if typed.is_empty() && is_quit_command(&line) => break,
                Ok(line) => typed += &(line + "\n"),
                Err(ReadlineError::Interrupted) => typed.clear(),
                Err(ReadlineError::Eof) => break,
                Err(cause) => return Err(unreadable(cause)),
            }
            if dot_commands::is_command(&typed) || (!typed.is_empty() && self.is_complete(&typed).await) {
                let _ = editor.add_history_entry(typed.trim_end());
                if let Err(error) = self.execute(client, target, std::mem::take(&mut typed), format).await {
                    output::note(format_args!(
                        "error: {}",
                        one_line(error.message().trim_start_matches("line 1: "))
                    ));
                }
            }
        }
        if self.in_transaction() {
            output::note("The open transaction was rolled back.");
        }
        match self {
            Self::Sqlite(session) => session.close().await,
            Self::Postgres { .. } => Ok(()),
        }
    }

    fn in_transaction(&self) -> bool {
        match self {
            Self::Sqlite(session) => session.in_transaction(),
            Self::Postgres { connection, .. } => connection.as_ref().is_some_and(Connection::in_transaction),
        }
    }

    /// Whether a word after `typed` would begin a statement of its own.
    async fn is_complete(&self, typed: &str) -> bool {
        let more = format!("{typed}next");
        if matches!(self, Self::Sqlite(_)) {
            return split_script(&more).last().is_some_and(|last| last.sql.trim() == "next");
        }
        let mut script = Script::new(more.as_bytes());
        let mut last = Vec::new();
        while let Ok(Some(statement)) = script.statement().await {
            last = statement.sql;
        }
        last.trim_ascii() == b"next"
    }

    async fn execute(
        &mut self,
        client: &Client,
        target: &BranchRef,
        typed: String,
        format: Format,
    ) -> Result<()> {
        let is_postgres = matches!(self, Self::Postgres { .. });
        let Some(typed) = &dot_commands::expand(client, target, is_postgres, typed).await? else {
            return Ok(());
        };
        match self {
            Self::Sqlite(session) => sqlite::run_all(session, &split_script(typed), format).await,
            Self::Postgres { url, connection: kept } => {
                let mut connection = match kept.take() {
                    Some(connection) => connection,
                    None => dormouse_postgres::connect(url).await?,
                };
                let ran = postgres::run_all(&mut connection, Script::new(typed.as_bytes()), format).await;
                *kept = Some(connection).filter(|connection| !connection.is_lost());
                ran
            }
        }
    }
}

fn is_quit_command(line: &str) -> bool {
    ["exit", "quit", ".exit", ".quit", "\\q"].contains(&line.trim().trim_end_matches(';'))
}
