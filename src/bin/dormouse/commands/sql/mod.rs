//! `dormouse sql`. `sqlite` and `postgres` run a script, `shell` prompts at a terminal, `dot_commands` has `.tables` and
//! its like, and `all` queries many databases.

mod all;
mod dot_commands;
mod postgres;
mod shell;
mod sqlite;

use std::io::{self, IsTerminal};

use dormouse::{At, BranchRef, Client, Error, ErrorCode, Result};

use self::shell::Shell;
use crate::Failure;
use crate::args::Sql;
use crate::output::rows::Format;
use crate::signals::Signals;

pub async fn run(client: &Client, command: Sql, json: bool) -> Result<(), Failure> {
    let format = match (json, command.csv) {
        (true, _) => Format::Json,
        (_, true) => Format::Csv,
        _ => Format::Table,
    };
    if command.all {
        return all::run(client, command, format).await;
    }
    if command.select.prefix.is_some() || !command.select.label.is_empty() {
        return Err(Failure::WrongCall(Error::invalid(
            "--prefix and --label select databases for --all; add that",
        )));
    }
    let target: BranchRef = command.target.unwrap_or_default().parse().map_err(Failure::WrongCall)?;
    match command.at {
        Some(at) => run_at(client, &target, at, command.sql, format).await,
        None => run_on(client, &target, command.sql, format).await,
    }
    .map_err(Failure::Failed)
}

/// Reads a past state, through a scratch branch.
async fn run_at(
    client: &Client,
    target: &BranchRef,
    at: At,
    sql: Option<String>,
    format: Format,
) -> Result<()> {
    // From here a signal must unwind, so that the branch is deleted.
    let mut signals = Signals::new()?;
    let scratch = client.create_scratch(target, at, true).await?;
    let ran = tokio::select! {
        ran = run_on(client, &scratch, sql, format) => ran,
        () = signals.next() => Err(Error::new(ErrorCode::Stopped, "interrupted")),
    };
    let deleted = client.delete_branch(scratch.db.as_str(), scratch.branch.as_str(), true).await;
    let explain = |error: Error| match error.sql_code() {
        Some("25006" | "SQLITE_READONLY") => {
            Error::invalid("a past state cannot be written; make a branch of it with --at")
        }
        _ => error,
    };
    ran.map_err(explain).and(deleted)
}

async fn run_on(client: &Client, target: &BranchRef, sql: Option<String>, format: Format) -> Result<()> {
    let db = target.db.as_str();
    let branch = target.branch.as_str();
    let url = client.url(db, branch).await?;
    let is_postgres = url.starts_with("postgres:");
    let sql = match sql.filter(|sql| sql != "-") {
        Some(typed) => match dot_commands::expand(client, target, is_postgres, typed).await? {
            None => return Ok(()),
            sql => sql,
        },
        None => None,
    };
    let is_interactive = sql.is_none() && io::stdin().is_terminal();
    if is_postgres {
        if is_interactive {
            return Shell::Postgres { url, connection: None }.run(client, target, format).await;
        }
        return postgres::run(&url, sql.as_deref(), format).await;
    }
    let session = client.sql(db, branch).await?;
    if is_interactive {
        return Shell::Sqlite(Box::new(session)).run(client, target, format).await;
    }
    sqlite::run(session, sql, format).await
}

/// A script that ends inside a transaction has failed, even if each of its statements succeeded.
fn script_outcome(ran: Result<()>, in_transaction: bool) -> Result<()> {
    match ran {
        Err(error) if in_transaction && error.code() == ErrorCode::Sql => {
            Err(Error::new(error.code(), format!("{error}; its transaction was rolled back")))
        }
        Ok(()) if in_transaction => {
            let message = "the script ended inside a transaction, which was rolled back; end it with COMMIT";
            Err(Error::new(ErrorCode::TransactionLost, message))
        }
        ran => ran,
    }
}
