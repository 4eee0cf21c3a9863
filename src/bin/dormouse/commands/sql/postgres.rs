//! `dormouse sql` for a PostgreSQL branch. It is a client like any other, of the URL that the server gives.

use std::io::{self, Write};

use dormouse::{Error, Result};
use dormouse_postgres::{Connection, Script, connect};
use tokio::io::BufReader;

use crate::output::rows::Format;

/// With no `sql`, the script is on stdin.
pub async fn run(url: &str, sql: Option<&str>, format: Format) -> Result<()> {
    let mut connection = connect(url).await?;
    let script = match sql {
        Some(sql) => Script::new(sql.as_bytes()),
        None => Script::new(BufReader::new(tokio::io::stdin())),
    };
    let ran = run_all(&mut connection, script, format).await;
    super::script_outcome(ran, connection.in_transaction())
}

/// Stops at the first error.
pub async fn run_all(connection: &mut Connection, mut script: Script<'_>, format: Format) -> Result<()> {
    while let Some(statement) = script.statement().await? {
        let ran = match statement.sql.strip_prefix(b"\\") {
            // `pg_dump` writes these, to keep psql from running any other.
            Some(command) if command.starts_with(b"restrict") || command.starts_with(b"unrestrict") => {
                continue;
            }
            Some(_) => {
                Err(Error::invalid("that is one of psql's own commands; use psql, with `dormouse url`"))
            }
            None => connection.run(&statement.sql, Some(&mut script)).await,
        };
        let rows = ran.map_err(|error| error.context(format_args!("line {}", statement.line)))?;
        // A reader that has left wants no more of it.
        let _ = io::stdout().write_all(&rows.copied);
        format.print(&rows.into())?;
    }
    Ok(())
}
