//! `dormouse delete`, `branch delete`, `undelete`, `list --deleted` and `gc`.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};

use dormouse::{BranchRef, DatabaseName, DeletedInfo, Error, ErrorCode, GcReport, Result};
use serde_json::json;

use super::{Context, all_pages, short_name};
use crate::output::{self, count, size, table};

/// How a database or a branch is deleted.
pub(super) struct Removal {
    pub is_database: bool,
    pub cascade: bool,
    pub purge: bool,
    pub if_exists: bool,
    pub yes: bool,
}

pub(super) async fn delete(context: &Context<'_>, target: &BranchRef, how: Removal) -> Result<()> {
    let client = context.client;
    let (db, branch) = (target.db.as_str(), target.branch.as_str());
    let (name, others) = match (how.is_database, how.cascade) {
        (true, _) => (db.to_owned(), " and all its branches"),
        (false, true) => (target.to_string(), " and its children"),
        (false, false) => (target.to_string(), ""),
    };
    confirm(how.yes, format_args!("Delete {name}{others}{}?", if how.purge { ", for good" } else { "" }))?;
    let deleted = match how.is_database {
        true => client.delete_database(db).await,
        false => client.delete_branch(db, branch, how.cascade).await,
    };
    let missing = match deleted {
        Err(error) if error.code() == ErrorCode::NotFound => Some(error),
        deleted => deleted.map(|()| None)?,
    };
    // Also if it is missing, since an earlier command may have got only as far as the delete.
    let collected = match (how.purge, how.is_database) {
        (false, _) => Ok(GcReport::default()),
        (true, true) => client.gc(db).await,
        (true, false) => client.purge_branch(db, branch).await,
    };
    let collected = match collected {
        Err(error) if missing.is_some() && error.code() == ErrorCode::NotFound => GcReport::default(),
        collected => {
            collected.map_err(|error| error.context(format_args!("{name} is deleted, but not yet erased")))?
        }
    };
    if let Some(error) = missing.filter(|_| collected.purged.is_empty()) {
        if !how.if_exists {
            return Err(error);
        }
        // A wrong path in the server's URL is "not found" too.
        return match client.server().await {
            Err(error) if error.code() != ErrorCode::Forbidden => Err(error),
            _ => context.show(&json!({"deleted": false}), format!("{name} does not exist")),
        };
    }
    if how.purge {
        let text = format!(
            "Deleted {name}, and freed {}{}",
            size(collected.freed_bytes),
            describe_purged(&collected)
        );
        return context.show(
            &json!({"deleted": true, "freed_bytes": collected.freed_bytes, "purged": collected.purged}),
            text,
        );
    }
    context.show(&json!({"deleted": true}), format!("Deleted {name}"))?;
    if io::stderr().is_terminal() && !context.json {
        output::note(format_args!("To undo that within history_retention: dormouse undelete {name}"));
    }
    Ok(())
}

/// Fails unless the answer is yes. A script is not asked.
fn confirm(yes: bool, question: impl Display) -> Result<()> {
    if yes || !io::stdin().is_terminal() || !io::stderr().is_terminal() {
        return Ok(());
    }
    let mut answer = String::new();
    let _ = write!(io::stderr(), "{question} [y/N] ").and_then(|()| io::stdin().read_line(&mut answer));
    let is_yes = matches!(answer.trim().to_ascii_lowercase().as_str(), "y" | "yes");
    if is_yes { Ok(()) } else { Err(Error::new(ErrorCode::Stopped, "nothing was deleted")) }
}

pub(super) async fn undelete(context: &Context<'_>, target: &BranchRef, id: Option<&str>) -> Result<()> {
    let back = context.client.undelete(target.db.as_str(), target.branch.as_str(), id).await?;
    let others = match back.branches.iter().filter(|branch| **branch != target.branch).count() {
        0 => String::new(),
        others => format!(", with {}", count(others, "more branch", "more branches")),
    };
    let is_namesake = |it: &&DeletedInfo| it.name() == short_name(target);
    let fetch =
        async |page: &_| context.client.list_deleted(page).await.map(|list| (list.deleted, list.next));
    if let Ok(deleted) = all_pages(Some(target.db.to_string()), fetch).await {
        for other in deleted.iter().filter(is_namesake) {
            let DeletedInfo { deleted_at, id, .. } = other;
            output::note(format_args!(
                "note: another {} was deleted at {deleted_at}, and has the --id {id}",
                other.name()
            ));
        }
    }
    context.show(&back, format!("Undeleted {}{others}. Its tokens stay dead", short_name(target)))
}

pub(super) async fn list(context: &Context<'_>, prefix: Option<String>) -> Result<()> {
    let fetch =
        async |page: &_| context.client.list_deleted(page).await.map(|list| (list.deleted, list.next));
    let deleted = all_pages(prefix, fetch).await?;
    let row = |it: &DeletedInfo| {
        let bytes = it.size_bytes.map_or("-".to_owned(), size);
        let times = [it.deleted_at, it.expires_at].map(|time| time.to_string());
        [
            [it.name(), it.engine.clone(), it.branches.to_string(), bytes].as_slice(),
            &times,
            std::slice::from_ref(&it.id),
        ]
        .concat()
    };
    let headings = ["NAME", "ENGINE", "BRANCHES", "SIZE", "DELETED", "KEPT UNTIL", "ID"];
    context.show(&json!({"deleted": deleted}), table::with_headings(&headings, deleted.iter().map(row)))
}

pub(super) async fn gc(context: &Context<'_>, db: &DatabaseName) -> Result<()> {
    let report = context.client.gc(db.as_str()).await?;
    context.show(&report, format!("Freed {} of {db}{}", size(report.freed_bytes), describe_purged(&report)))
}

fn describe_purged(report: &GcReport) -> String {
    let line = |it: &DeletedInfo| {
        format!("\n{}, deleted at {}, can no longer be undeleted", it.name(), it.deleted_at)
    };
    report.purged.iter().map(line).collect()
}
