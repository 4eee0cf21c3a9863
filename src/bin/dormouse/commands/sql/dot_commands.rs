//! `.tables`, `.schema` and `.dump`, on either engine.

use dormouse::engine::Export;
use dormouse::{BranchRef, Client, Error, ErrorCode, Result};
use futures::TryStreamExt;
use tokio::io::AsyncWriteExt;

const POSTGRES_TABLES: &str = "SELECT c.oid::regclass::text AS name, \
                                      CASE WHEN relkind IN ('v', 'm') THEN 'view' ELSE 'table' END AS type \
                               FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace \
                               WHERE relkind IN ('r', 'p', 'f', 'v', 'm') \
                               AND nspname NOT IN ('pg_catalog', 'information_schema') ORDER BY 1;";

/// Gives the SQL to run for what was typed. If that is a command that needs none, this runs it.
pub async fn expand(
    client: &Client,
    target: &BranchRef,
    is_postgres: bool,
    typed: String,
) -> Result<Option<String>> {
    let (db, branch) = (target.db.as_str(), target.branch.as_str());
    let export = match typed.trim().trim_end_matches(';').trim_end() {
        ".tables" if is_postgres => return Ok(Some(POSTGRES_TABLES.to_owned())),
        ".tables" => {
            let objects = dormouse_sqlite::DECLARED_OBJECTS;
            return Ok(Some(format!(
                "SELECT name, type FROM ({objects}) WHERE type IN ('table', 'view') ORDER BY name;"
            )));
        }
        ".schema" => client.export_schema(db, branch).await?,
        ".dump" if is_postgres => client.export(db, branch).await?,
        ".dump" => Export::new(None, dormouse_sqlite::to_sql(client.export(db, branch).await?.bytes).await?),
        _ if is_command(&typed) => {
            return Err(Error::invalid(
                "the commands are .tables, .schema and .dump, each alone and with no argument",
            ));
        }
        _ => return Ok(Some(typed)),
    };
    print(export).await.map(|()| None)
}

/// No statement begins with a dot.
pub fn is_command(typed: &str) -> bool {
    typed.trim_start().starts_with('.')
}

async fn print(mut export: Export) -> Result<()> {
    let failed = |cause| Error::new(ErrorCode::Unavailable, format!("cannot write the output: {cause}"));
    let mut stdout = tokio::io::stdout();
    while let Some(chunk) = export.bytes.try_next().await? {
        match stdout.write_all(&chunk).await {
            Err(cause) if cause.kind() == std::io::ErrorKind::BrokenPipe => return Ok(()),
            written => written.map_err(failed)?,
        }
    }
    stdout.flush().await.map_err(failed)
}
