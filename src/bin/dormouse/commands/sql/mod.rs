//! `dormouse sql`. `sqlite` and `postgres` run a script, and `shell` prompts at a terminal.

pub mod postgres;
mod shell;
mod sqlite;

use std::io::{self, IsTerminal};

use dormouse::{BranchRef, Client, Error, ErrorCode, Result};

use self::shell::Shell;

pub async fn run(client: &Client, target: &BranchRef, sql: Option<String>, json: bool) -> Result<()> {
    let db = target.db.as_str();
    let branch = target.branch.as_str();
    let url = client.url(db, branch).await?;
    let sql = sql.filter(|sql| sql != "-");
    let is_interactive = sql.is_none() && io::stdin().is_terminal();
    if url.starts_with("postgres:") {
        if is_interactive {
            return Shell::Postgres { url, connection: None }.run(target, json).await;
        }
        return postgres::run(&url, sql.as_deref(), json).await;
    }
    let session = client.sql(db, branch).await?;
    if is_interactive {
        return Shell::Sqlite(Box::new(session)).run(target, json).await;
    }
    sqlite::run(session, sql, json).await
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
