//! `dormouse instances`, `events` and `usage`.

use std::io::{self, Write};

use dormouse::{AwakeReason, BranchInfo, InstanceInfo, LifecycleEvent, Result};
use futures::TryStreamExt;
use serde_json::json;

use super::{Context, branches};
use crate::args::DatabaseOrBranch;
use crate::output::{one_line, size, table};

pub(super) fn describe_reasons(reasons: &[AwakeReason]) -> String {
    Vec::from_iter(reasons.iter().map(ToString::to_string)).join("; ")
}

pub(super) async fn instances(context: &Context<'_>, limit: Option<usize>) -> Result<()> {
    let mut instances = context.client.busiest().await?;
    instances.truncate(limit.unwrap_or(usize::MAX));
    let row = |InstanceInfo { db, branch, state, load, woken_by, awake_for, .. }: &InstanceInfo| {
        let load = format!("{:.3}", load.unwrap_or_default());
        let cause = woken_by.map(|cause| cause.to_string());
        vec![
            format!("{db}/{branch}"),
            state.to_string(),
            load,
            cause.unwrap_or("-".into()),
            describe_reasons(awake_for),
        ]
    };
    let text = table::with_headings(
        &["BRANCH", "STATE", "CORES", "WOKEN BY", "AWAKE FOR"],
        instances.iter().map(row),
    );
    context.show(&json!({"instances": instances}), text)
}

pub(super) async fn events(context: &Context<'_>) -> Result<()> {
    let mut events = context.client.events().await?;
    while let Some(event) = events.try_next().await? {
        let line = if context.json { json!(event).to_string() } else { describe(&event) };
        // It has no work but to print, so it ends with its reader.
        if writeln!(io::stdout(), "{line}").is_err() {
            break;
        }
    }
    Ok(())
}

fn describe(event: &LifecycleEvent) -> String {
    let LifecycleEvent { at, target, state, error, woken_by, timing, .. } = event;
    let woken = timing.zip(*woken_by).map(|(timing, cause)| {
        format!(
            ", woken by {cause} in {:.1} ms",
            timing.queued_ms + timing.process_start_ms + timing.cache_warm_ms
        )
    });
    let more = error.as_ref().map(|error| format!(": {}", one_line(error.message()))).or(woken);
    format!("{at}  {target} is {state}{}", more.unwrap_or_default())
}

pub(super) async fn usage(context: &Context<'_>, target: &DatabaseOrBranch) -> Result<()> {
    let DatabaseOrBranch { db, branch } = target;
    let branches = match branch {
        Some(branch) => vec![context.client.branch(db.as_str(), branch.as_str()).await?],
        None => branches::list_all(context, db, None).await?,
    };
    // A bill must not show zero for a branch that could not be read.
    if let Some(error) = branches.iter().find_map(|branch| branch.error.clone()) {
        return Err(error);
    }
    let row = |BranchInfo { name, usage, .. }: &BranchInfo| {
        let awake = format!("{:.1} s", usage.awake_seconds);
        vec![
            name.to_string(),
            awake,
            usage.wakes.to_string(),
            usage.commits.to_string(),
            size(usage.bytes_stored),
        ]
    };
    let listed =
        Vec::from_iter(branches.iter().map(|branch| json!({"name": branch.name, "usage": branch.usage})));
    let text =
        table::with_headings(&["BRANCH", "AWAKE", "WAKES", "COMMITS", "STORED"], branches.iter().map(row));
    context.show(&json!({"branches": listed}), text)
}
