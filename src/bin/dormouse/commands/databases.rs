//! `dormouse create`, `delete`, `list` and `gc`.

use std::path::Path;

use dormouse::{DatabaseInfo, DatabaseName, NewDatabase, Result};
use serde_json::json;

use super::{Context, all_pages, confirm, describe_created, transfer};
use crate::output::{self, size, table};

pub(super) async fn create(context: &Context<'_>, new: NewDatabase, from: Option<&Path>) -> Result<()> {
    let info = match from {
        Some(file) => transfer::import(context.client, new, file).await?,
        None => context.client.create_database(new).await?,
    };
    if !context.json {
        for note in &info.notes {
            output::note(format_args!("note: {}", output::one_line(&crate::cures::with_flags(note))));
        }
    }
    context.show(&info, describe_created(&info.name, info.created))
}

pub(super) async fn delete(
    context: &Context<'_>,
    db: &DatabaseName,
    if_exists: bool,
    yes: bool,
) -> Result<()> {
    confirm(yes, format_args!("Delete {db} and all its branches?"))?;
    let result = context.client.delete_database(db.as_str()).await;
    context.show_deleted(db.as_str(), result, if_exists).await
}

pub(super) async fn list(context: &Context<'_>, prefix: Option<String>) -> Result<()> {
    let fetch =
        async |page: &_| context.client.list_databases(page).await.map(|list| (list.databases, list.next));
    let databases = all_pages(prefix, fetch).await?;
    let text = table::with_headings(&["NAME", "ENGINE"], databases.iter().map(row));
    context.show(&json!({"databases": databases}), text)
}

fn row(db: &DatabaseInfo) -> Vec<String> {
    let engine = match (&db.error, db.engine_version) {
        (Some(error), _) => format!("error: {error}"),
        (None, Some(major)) => format!("{} {major}", db.engine),
        (None, None) => db.engine.clone(),
    };
    vec![db.name.to_string(), engine]
}

pub(super) async fn gc(context: &Context<'_>, db: &DatabaseName) -> Result<()> {
    let report = context.client.gc(db.as_str()).await?;
    context.show(&report, format!("Freed {} of {db}", size(report.freed_bytes)))
}
