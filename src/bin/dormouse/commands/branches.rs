//! `dormouse branch` and `dormouse set`.

use std::time::Duration;

use dormouse::{Access, BranchInfo, BranchName, BranchRef, DatabaseName, Error, NewBranch, Result, Tuning};
use dormouse_core::{format_duration, format_size};
use serde_json::json;

use super::deleted::{self, Removal};
use super::{Context, all_pages, describe_created, update_of};
use crate::Failure;
use crate::args::{Branch, Change, SpelledBranch};
use crate::output::{size, table};

pub(super) async fn run(context: &Context<'_>, command: Branch) -> Result<(), Failure> {
    let client = context.client;
    match command {
        Branch::Create { target, settings, from, at, ttl, if_not_exists } => {
            let SpelledBranch { folded: target, name } = target;
            let from = parent(&target, &from).map_err(|error| Failure::WrongCall(error.context("--from")))?;
            let mut new = NewBranch::new(name).settings(update_of(&settings)?);
            new.ttl = ttl;
            new.if_not_exists = if_not_exists;
            let info =
                client.create_branch(target.db.as_str(), new, from.as_str(), at.unwrap_or_default()).await?;
            let base = info.parent.as_ref().map(|parent| format!(", from {parent} at LSN {}", info.base_lsn));
            context.show(&info, describe_created(&target, info.created) + &base.unwrap_or_default())
        }
        Branch::List { db, prefix } => {
            let branches = list_all(context, &db, prefix).await?;
            let headings =
                ["NAME", "PARENT", "BASE", "HEAD", "WRITERS", "PRIVATE", "SHARED", "CREATED", "NOTES"];
            context.show(
                &json!({"branches": branches}),
                table::with_headings(&headings, branches.iter().map(branch_row)),
            )
        }
        Branch::Delete { target, cascade, purge, if_exists, yes } => {
            deleted::delete(context, &target, Removal { is_database: false, cascade, purge, if_exists, yes })
                .await
        }
        Branch::Reset { target, at } => {
            let db = target.db.as_str();
            let branch = target.branch.as_str();
            // Only for the message: a reset may be the cure for a head that cannot be read.
            let before = client.branch(db, branch).await.ok();
            let info = client.reset_branch(db, branch, at).await?;
            let to = at.map_or("its parent's head".to_owned(), |at| at.to_string());
            let undo = before.map(|before| {
                format!("; to undo it within history_retention, reset with --at {}", before.head_lsn)
            });
            context.show(&info, format!("Reset {target} to {to}{}", undo.unwrap_or_default()))
        }
    }
    .map_err(Failure::Failed)
}

pub(super) async fn list_all(
    context: &Context<'_>,
    db: &DatabaseName,
    prefix: Option<String>,
) -> Result<Vec<BranchInfo>> {
    let fetch = async |page: &_| {
        let list = context.client.list_branches(db.as_str(), page).await?;
        Ok((list.branches, list.next))
    };
    all_pages(prefix, fetch).await
}

pub(super) async fn set(context: &Context<'_>, target: &BranchRef, changes: &[Change]) -> Result<()> {
    let update = update_of(changes)?;
    let info = context.client.update_branch(target.db.as_str(), target.branch.as_str(), update).await?;
    let protected = if info.protected { "protected" } else { "not protected" };
    let expiry = info.expires_at.map_or("does not expire".to_owned(), |time| format!("expires at {time}"));
    let labels = info.labels.iter().map(|(name, value)| format!("label.{name}={value}"));
    let tuning = describe_tuning(&info.tuning)
        .chain(labels)
        .map(|setting| format!("\n  {setting}"))
        .collect::<String>();
    context.show(&info, format!("{target} is {protected}, and {expiry}{tuning}"))
}

/// `--from`, which may be written `BRANCH` or `DB/BRANCH`.
fn parent(child: &BranchRef, from: &str) -> Result<BranchName> {
    match from.split_once('/') {
        Some((db, branch)) if db.eq_ignore_ascii_case(child.db.as_str()) => branch.parse(),
        Some(_) => Err(Error::invalid(format!(
            "the parent must be a branch of {}; to copy another database, use `dormouse create --template`",
            child.db
        ))),
        None => from.parse(),
    }
}

fn branch_row(branch: &BranchInfo) -> Vec<String> {
    let none = || "-".to_owned();
    if let Some(error) = &branch.error {
        let mut row = vec![branch.name.to_string()];
        row.extend(std::iter::repeat_with(none).take(7));
        row.push(format!("error: {error}"));
        return row;
    }
    let notes = [
        (branch.tuning.access != Access::ReadWrite).then(|| branch.tuning.access.to_string()),
        branch.protected.then(|| "protected".to_owned()),
        branch.expires_at.map(|time| format!("expires {time}")),
    ];
    vec![
        branch.name.to_string(),
        branch.parent.as_ref().map_or_else(none, ToString::to_string),
        branch.base_lsn.to_string(),
        branch.head_lsn.to_string(),
        branch.writers.to_string(),
        size(branch.divergence.private_bytes),
        size(branch.divergence.shared_bytes),
        branch.created_at.map_or_else(none, |time| time.to_string()),
        notes.into_iter().flatten().collect::<Vec<_>>().join(", "),
    ]
}

/// What is set, as `dormouse set` takes it.
fn describe_tuning(tuning: &Tuning) -> impl Iterator<Item = String> {
    let time = |ms| format_duration(Duration::from_millis(ms));
    let settings = [
        ("access", (tuning.access != Access::ReadWrite).then(|| tuning.access.to_string())),
        ("max_size", tuning.max_size_bytes.map(|bytes| format_size(bytes).replace(' ', ""))),
        ("max_connections", tuning.max_connections.map(|most| most.to_string())),
        ("statement_timeout", tuning.statement_timeout_ms.map(time)),
        ("history_retention", tuning.history_retention_ms.map(time)),
        ("idle_timeout", tuning.idle_timeout_ms.map(time)),
        (
            "adaptive_idle_timeout",
            tuning.adaptive_idle_timeout_ms.map(|(least, most)| format!("{}..{}", time(least), time(most))),
        ),
        ("idle_connection_timeout", tuning.idle_connection_timeout_ms.map(time)),
        ("keep_warm_ping", tuning.keep_warm_ping_ms.map(time)),
        ("warm_pool_size", tuning.warm_pool_size.map(|size| size.to_string())),
        ("prewarm_schedule", tuning.prewarm_schedule.as_ref().map(|schedule| format!("{schedule:?}"))),
        ("prewarm_for", tuning.prewarm_for_ms.map(time)),
        ("min_profile", tuning.min_profile.clone()),
        ("max_profile", tuning.max_profile.clone()),
    ];
    settings.into_iter().filter_map(|(key, value)| Some(format!("{key}={}", value?)))
}
