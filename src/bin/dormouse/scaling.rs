//! `dormouse scale`, `prewarm` and `drain`.

use std::time::Duration;

use dormouse::{BranchRef, InstanceStatus, LifecycleState, Result, ScaleState};
use dormouse_wire::format_duration;
use futures::{StreamExt, stream};
use serde_json::json;

use crate::commands::Commands;
use crate::output::{self, count};

const LOOK_EVERY: Duration = Duration::from_millis(100);
const PREWARMS_AT_ONCE: usize = 32;

/// How far its handoff is, if it has one.
pub fn describe(status: &InstanceStatus) -> Option<String> {
    let to = status.target_profile.as_deref().unwrap_or_default();
    match (status.scale_state, status.postponed_by) {
        (ScaleState::Steady, _) => None,
        (ScaleState::Cooldown, _) => Some("cooldown".to_owned()),
        (_, Some(blocker)) => Some(format!("to {to}: postponed by {blocker}")),
        (state, None) => Some(format!("to {to}: {state}")),
    }
}

/// Says each piece of news once, on stderr.
#[derive(Default)]
struct News(Vec<String>);

impl News {
    async fn tell_and_pause(&mut self, news: Vec<String>) {
        news.iter().filter(|line| !self.0.contains(line)).for_each(output::note);
        self.0 = news;
        tokio::time::sleep(LOOK_EVERY).await;
    }
}

pub async fn scale(commands: &Commands<'_>, target: &BranchRef, profile: &str, wait: bool) -> Result<()> {
    let (db, branch) = (target.db.as_str(), target.branch.as_str());
    let (mut status, mut news) = (commands.client.scale(db, branch, profile).await?, News::default());
    let is_under_way =
        |status: &InstanceStatus| !matches!(status.scale_state, ScaleState::Steady | ScaleState::Cooldown);
    while wait && is_under_way(&status) {
        let blocker = status.postponed_by.map(|blocker| format!("postponed by {blocker}"));
        news.tell_and_pause(blocker.into_iter().chain(status.last_error).collect()).await;
        status = commands.client.status(db, branch).await?;
    }
    let text = match (&status.current_profile, describe(&status).filter(|_| is_under_way(&status))) {
        (_, Some(progress)) => format!("{target} is scaling {progress}"),
        (Some(current), None) => format!("{target} runs as {current}"),
        (None, None) => {
            format!("{target} will wake as {}", status.target_profile.as_deref().unwrap_or(profile))
        }
    };
    commands.show(&status, text)
}

/// One that fails holds up no other.
pub async fn prewarm(commands: &Commands<'_>, targets: &[BranchRef], duration: Duration) -> Result<()> {
    let one = async |target: &BranchRef| {
        commands.client.prewarm(target.db.as_str(), target.branch.as_str(), duration).await
    };
    let results: Vec<_> = stream::iter(targets).map(one).buffered(PREWARMS_AT_ONCE).collect().await;
    let (mut shown, mut lines, mut failures) = (Vec::new(), Vec::new(), Vec::new());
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
        commands.show(&json!({"instances": shown}), lines.join("\n"))?;
    }
    let last = failures.pop();
    failures
        .iter()
        .for_each(|error| output::note(format_args!("error: {}", output::one_line(error.message()))));
    last.map_or(Ok(()), Err)
}

pub async fn drain(commands: &Commands<'_>, cancel: bool, wait: bool) -> Result<()> {
    let client = commands.client;
    if cancel {
        client.cancel_drain().await?;
        return commands.show(&client.drain_status().await?, "The server is not draining");
    }
    let (mut status, mut news) = (client.drain().await?, News::default());
    while wait && !status.remaining.is_empty() {
        let postponed = status
            .remaining
            .iter()
            .filter_map(|it| Some(format!("{} is postponed by {}", it.target, it.postponed_by?)));
        news.tell_and_pause(postponed.collect()).await;
        status = client.drain_status().await?;
    }
    let place = match status.other_replicas {
        0 => "There is no other replica, so writers are replaced on this host".to_owned(),
        others => format!(
            "Writers go to {}, until `dormouse drain --cancel`",
            count(others, "other replica", "other replicas")
        ),
    };
    let text = match status.remaining.len() {
        _ if !status.draining => "The drain was cancelled".to_owned(),
        0 => format!("Drained. {place}"),
        left => format!("Draining {}. {place}", count(left, "writer", "writers")),
    };
    commands.show(&status, text)
}
