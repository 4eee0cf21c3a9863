//! `dormouse sql` for a SQLite branch, over Hrana.

use std::io::{self, Read};

use dormouse::{Error, ErrorCode, Result, SqlSession};
use dormouse_sqlite::{ScriptStatement, decode_script, is_database, split_script};

use crate::output::rows::Format;

/// Statements go in batches, each of which costs one round trip and one wait for the store.
const MAX_BATCH_STATEMENTS: usize = 2000;
const MAX_BATCH_BYTES: usize = 1 << 20;
/// A script is read whole, so that none of it runs unless all of it is text.
const MAX_SCRIPT_BYTES: u64 = 1 << 30;

/// With no `sql`, the script is on stdin.
pub async fn run(mut session: SqlSession, sql: Option<String>, format: Format) -> Result<()> {
    let script = match sql {
        Some(sql) => decode_script(sql.as_bytes())?,
        None => read_stdin()?,
    };
    let statements = split_script(&script);
    if statements.is_empty() {
        return Ok(());
    }
    let ran = run_all(&mut session, &statements, format).await;
    let was_open = session.in_transaction();
    // If this is lost, the server rolls back by itself.
    let _ = session.close().await;
    super::script_outcome(ran, was_open)
}

pub fn read_stdin() -> Result<String> {
    let mut bytes = Vec::new();
    let read = io::stdin().take(MAX_SCRIPT_BYTES + 1).read_to_end(&mut bytes);
    read.map_err(|cause| Error::invalid(format!("cannot read the script from stdin: {cause}")))?;
    let cure = "import it with `dormouse create DB --from FILE`";
    if is_database(&bytes) {
        return Err(Error::invalid(format!("stdin is a SQLite file, not a script; {cure}")));
    }
    if bytes.len() as u64 > MAX_SCRIPT_BYTES {
        return Err(Error::new(ErrorCode::TooLarge, format!("the script is over 1 GiB; {cure}")));
    }
    decode_script(&bytes)
}

pub async fn run_all(
    session: &mut SqlSession,
    mut remaining: &[ScriptStatement<'_>],
    format: Format,
) -> Result<()> {
    let total = remaining.len();
    let mut most = MAX_BATCH_STATEMENTS;
    while !remaining.is_empty() {
        let batch = next_batch(remaining, most);
        let results = match session.run(&batch).await {
            Ok(results) => results,
            // This server takes smaller requests. Nothing of this one ran.
            Err(error) if error.code() == ErrorCode::TooLarge && batch.len() > 1 => {
                most = batch.len() / 2;
                continue;
            }
            Err(error) if remaining.len() == total && error.code() != ErrorCode::TooLarge => {
                return Err(error);
            }
            Err(error) => return Err(error.context(format_args!("from line {}", remaining[0].line))),
        };
        for (index, result) in results.into_iter().enumerate() {
            match result {
                Ok(rows) => format.print(&rows.into())?,
                // The limit is on the rows of a whole request, so the query may fit in one of its own.
                Err(error)
                    if error.code() == ErrorCode::TooLarge && index > 0 && is_select(remaining[0].sql) =>
                {
                    break;
                }
                Err(error) => return Err(error.context(format_args!("line {}", remaining[0].line))),
            }
            remaining = &remaining[1..];
        }
    }
    Ok(())
}

fn next_batch<'a>(statements: &[ScriptStatement<'a>], most: usize) -> Vec<&'a str> {
    let mut bytes = 0;
    let fits = |sql: &&str| {
        let is_first = bytes == 0;
        bytes += sql.len();
        is_first || bytes <= MAX_BATCH_BYTES
    };
    statements.iter().map(|statement| statement.sql).take(most).take_while(fits).collect()
}

fn is_select(sql: &str) -> bool {
    sql.get(..6).is_some_and(|word| word.eq_ignore_ascii_case("select"))
}
