//! `dormouse scale`, `prewarm` and `drain`.

use std::time::Duration;

use dormouse::{BranchRef, InstanceStatus, LifecycleState, Result, ScaleState};
use dormouse_core::format_duration;
use futures::{StreamExt, stream};
use serde_json::json;

use super::Context;
use crate::output::{self, count};

const POLL_INTERVAL: Duration = Duration::from_millis(100);
const PREWARMS_AT_ONCE: usize = 32;

/// How far its handoff is, if it has one.
pub(super) fn describe(status: &InstanceStatus) -> Option<String> {
    let to = status.target_profile.as_deref().unwrap_or_default();
    match (status.scale_state, status.postponed_by) {
        (ScaleState::Steady, _) => None,
        (ScaleState::Cooldown, _) => Some("cooldown".to_owned()),
        (_, Some(blocker)) => Some(format!("to {to}: postponed by {blocker}")),
        (state, None) => Some(format!("to {to}: {state}")),
    }
}

/// Prints why a wait goes on, to stderr. A line is not repeated while it stays true.
#[derive(Default)]
struct WaitNotes {
    shown: Vec<String>,
}

impl WaitNotes {
    fn update(&mut self, lines: Vec<String>) {
        for line in &lines {
            if !self.shown.contains(line) {
                output::note(line);
            }
        }
        self.shown = lines;
    }
}

pub(super) async fn scale(
    context: &Context<'_>,
    target: &BranchRef,
    profile: &str,
    wait: bool,
) -> Result<()> {
    let db = target.db.as_str();
    let branch = target.branch.as_str();
    let mut status = context.client.scale(db, branch, profile).await?;
    let mut notes = WaitNotes::default();
    let is_under_way =
        |status: &InstanceStatus| !matches!(status.scale_state, ScaleState::Steady | ScaleState::Cooldown);
    while wait && is_under_way(&status) {
        let blocker = status.postponed_by.map(|blocker| format!("postponed by {blocker}"));
        notes.update(blocker.into_iter().chain(status.last_error).collect());
        tokio::time::sleep(POLL_INTERVAL).await;
        status = context.client.status(db, branch).await?;
    }
    let text = match (&status.current_profile, describe(&status).filter(|_| is_under_way(&status))) {
        (_, Some(progress)) => format!("{target} is scaling {progress}"),
        (Some(current), None) => format!("{target} runs as {current}"),
        (None, None) => {
            format!("{target} will wake as {}", status.target_profile.as_deref().unwrap_or(profile))
        }
    };
    context.show(&status, text)
}

/// One that fails holds up no other.
pub(super) async fn prewarm(context: &Context<'_>, targets: &[BranchRef], duration: Duration) -> Result<()> {
    let one = async |target: &BranchRef| {
        context.client.prewarm(target.db.as_str(), target.branch.as_str(), duration).await
    };
    let results: Vec<_> = stream::iter(targets).map(one).buffered(PREWARMS_AT_ONCE).collect().await;
    let mut shown = Vec::new();
    let mut lines = Vec::new();
    let mut failures = Vec::new();
    for (target, result) in targets.iter().zip(results) {
        match result {
            Ok(status) => {
                let state = if status.state == LifecycleState::Warming {
                    "waits for its turn to wake"
                } else {
                    "is awake"
                };
                lines.push(format!("{target} {state}, and will not sleep for {}", format_duration(duration)));
                shown.push(json!({"db": target.db, "branch": target.branch, "state": status.state}));
            }
            Err(error) => failures.push(error),
        }
    }
    if !shown.is_empty() {
        context.show(&json!({"instances": shown}), lines.join("\n"))?;
    }
    // The caller prints the last error.
    let last = failures.pop();
    for error in &failures {
        output::note(format_args!("error: {}", output::one_line(error.message())));
    }
    last.map_or(Ok(()), Err)
}

pub(super) async fn drain(context: &Context<'_>, cancel: bool, wait: bool) -> Result<()> {
    let client = context.client;
    if cancel {
        client.cancel_drain().await?;
        return context.show(&client.drain_status().await?, "The server is not draining");
    }
    let mut status = client.drain().await?;
    let mut notes = WaitNotes::default();
    while wait && !status.remaining.is_empty() {
        let postponed = status
            .remaining
            .iter()
            .filter_map(|it| Some(format!("{} is postponed by {}", it.target, it.postponed_by?)));
        notes.update(postponed.collect());
        tokio::time::sleep(POLL_INTERVAL).await;
        status = client.drain_status().await?;
    }
    let destination = match status.other_replicas {
        0 => "There is no other replica, so writers are replaced on this host".to_owned(),
        others => format!(
            "Writers go to {}, until `dormouse drain --cancel`",
            count(others, "other replica", "other replicas")
        ),
    };
    let text = match status.remaining.len() {
        _ if !status.draining => "The drain was cancelled".to_owned(),
        0 => format!("Drained. {destination}"),
        left => format!("Draining {}. {destination}", count(left, "writer", "writers")),
    };
    context.show(&status, text)
}
