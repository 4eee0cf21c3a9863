//! `dormouse create` and `list`.

use std::cmp::Reverse;
use std::path::Path;

use dormouse::{DatabaseInfo, NewDatabase, Result};
use serde_json::json;

use super::{Context, describe_created, transfer};
use crate::Failure;
use crate::args::{List, Order};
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

pub(super) async fn list(context: &Context<'_>, command: List) -> Result<(), Failure> {
    let mut databases =
        context.client.select(&command.select.selection().map_err(Failure::WrongCall)?).await?;
    match &command.sort {
        Order::Name => {}
        Order::Size => databases.sort_by_key(|db| Reverse(db.size_bytes)),
        Order::LastUse => databases.sort_by_key(|db| Reverse(db.last_used)),
        Order::Label(name) => {
            databases.sort_by_cached_key(|db| (!db.labels.contains_key(name), db.labels.get(name).cloned()))
        }
    }
    if command.reverse {
        databases.reverse();
    }
    let text =
        table::with_headings(&["NAME", "ENGINE", "SIZE", "LAST USE", "LABELS"], databases.iter().map(row));
    Ok(context.show(&json!({"databases": databases}), text)?)
}

fn row(db: &DatabaseInfo) -> Vec<String> {
    if let Some(error) = &db.error {
        return vec![db.name.to_string(), "-".into(), "-".into(), "-".into(), format!("error: {error}")];
    }
    vec![
        db.name.to_string(),
        db.engine_version.map_or(db.engine.clone(), |major| format!("{} {major}", db.engine)),
        db.size_bytes.map_or("-".to_owned(), size),
        db.last_used.map_or("-".to_owned(), |time| time.to_string()),
        Vec::from_iter(db.labels.iter().map(|(name, value)| format!("{name}={value}"))).join(", "),
    ]
}
