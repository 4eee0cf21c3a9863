//! `dormouse start`, `stop`, `status`, `url` and `rotate-password`.

use dormouse::{BranchRef, InstanceStatus, LifecycleState, Result};
use serde_json::json;

use super::{Context, monitoring, scaling};
use crate::output::table;

pub(super) async fn start(context: &Context<'_>, target: &BranchRef) -> Result<()> {
    let started = context.client.start(target.db.as_str(), target.branch.as_str()).await?;
    context.show(&started, format!("{target} is awake, in epoch {}, at {}", started.epoch, started.url))
}

pub(super) async fn stop(context: &Context<'_>, target: &BranchRef, force: bool) -> Result<()> {
    let db = target.db.as_str();
    let branch = target.branch.as_str();
    let status = if force {
        context.client.force_stop(db, branch).await?
    } else {
        context.client.stop(db, branch).await?
    };
    let why = match status.state {
        LifecycleState::Cold => "",
        _ if force => ": it stopped, and a connection has woken it again",
        _ => ": a connection cancelled the stop, which --force does not allow",
    };
    context.show(&status, format!("{target} is {}{why}", status.state))
}

pub(super) async fn status(context: &Context<'_>, target: &BranchRef) -> Result<()> {
    let status = context.client.status(target.db.as_str(), target.branch.as_str()).await?;
    context.show(&status, describe_status(target, &status))
}

pub(super) async fn url(context: &Context<'_>, target: &BranchRef, role: Option<String>) -> Result<()> {
    let db = target.db.as_str();
    let branch = target.branch.as_str();
    let url = match role {
        Some(role) => context.client.role_url(db, branch, &role).await?,
        None => context.client.url(db, branch).await?,
    };
    context.show(&json!({"url": url}), &url)
}

pub(super) async fn rotate_password(context: &Context<'_>, target: &BranchRef, role: &str) -> Result<()> {
    let url = context.client.rotate_password(target.db.as_str(), target.branch.as_str(), role).await?;
    context.show(&json!({"url": url}), &url)
}

fn describe_status(target: &BranchRef, status: &InstanceStatus) -> String {
    let lease = status.lease.as_ref();
    let rows = [
        ("branch", Some(target.to_string())),
        ("state", Some(status.state.to_string())),
        ("phase", Some(status.phase.to_string())),
        ("version", status.engine_version.map(|major| major.to_string())),
        ("woken by", status.woken_by.map(|cause| cause.to_string())),
        ("awake for", Some(monitoring::describe_reasons(&status.awake_for)).filter(|text| !text.is_empty())),
        ("notice", status.notice.clone()),
        ("head LSN", status.head_lsn.map(|lsn| lsn.to_string())),
        ("profile", status.current_profile.clone().or(status.target_profile.clone())),
        ("scaling", scaling::describe(status)),
        ("epoch", lease.map(|lease| lease.epoch.to_string())),
        ("holder", lease.map(|lease| lease.holder.clone())),
        ("endpoint", lease.and_then(|lease| lease.endpoint.clone())),
        ("cached", lease.map(|_| format!("{}%", status.cache_warm_pct))),
        ("warm queue", (status.warm_queue_depth > 0).then(|| status.warm_queue_depth.to_string())),
        ("last error", status.last_error.clone()),
    ];
    table::align(rows.into_iter().filter_map(|(name, value)| Some(vec![name.to_owned(), value?])))
}
