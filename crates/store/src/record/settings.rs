//! What a user has set for one branch, and when that wants it awake.

use std::collections::BTreeMap;
use std::time::Duration;

use chrono::DateTime;
use croner::Cron;
use dormouse_core::{Access, BranchRef, Error, Result, Timestamp};
use serde::{Deserialize, Serialize};

use crate::record::{Passwords, Unknown};

/// How long a pre-warm lasts, unless it is told.
pub const DEFAULT_PREWARM_FOR: Duration = Duration::from_secs(600);

/// Labels are in the record, which each wake and stop writes.
const MAX_LABELS: usize = 32;

/// How far a folder of migrations was last found to be applied. The database's own history table has the last word.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct MigrationMark {
    /// How many of the folder's first files are applied.
    pub count: u32,
    /// The name of the last of those. Empty if there is none.
    pub last: String,
    /// A hash of their names and contents.
    pub digest: String,
}

impl MigrationMark {
    /// A mark with these fields.
    pub fn new(count: u32, last: String, digest: String) -> Self {
        Self { count, last, digest }
    }
}

/// What a user has set for one branch.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Settings {
    /// Refuses delete and reset.
    pub protected: bool,
    /// When the branch is removed.
    pub expires_at: Option<Timestamp>,
    /// It was pre-warmed, and does not sleep before this.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub warm_until: Option<Timestamp>,
    /// Its limits, its size, and when it is awake.
    #[serde(flatten)]
    pub tuning: Tuning,
    /// On `main`: its database's labels.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub labels: BTreeMap<String, String>,
    /// It is only for a look or a trial, so a delete does not keep it.
    #[serde(skip_serializing_if = "is_default")]
    pub is_scratch: bool,
    /// How far it has been migrated, if that is known. A reset clears this.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub migrated: Option<MigrationMark>,
    /// The major version of its engine, if that has versions.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub engine_version: Option<u32>,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) passwords: Passwords,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) has_unlogged_tables: bool,
    #[serde(flatten)]
    pub(crate) unknown: Unknown,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// A branch's limits and size, and when it is awake. What is none is as the server has it, or off.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default)]
#[non_exhaustive]
pub struct Tuning {
    /// What its clients may do.
    pub access: Access,
    /// How large its database may grow.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_size_bytes: Option<u64>,
    /// How many connections it takes at once.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_connections: Option<u32>,
    /// How long one statement may run.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub statement_timeout_ms: Option<u64>,
    /// For how long its history is kept, and the branch itself after a delete.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub history_retention_ms: Option<u64>,
    /// The profile of its next writer.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub profile: Option<String>,
    /// The smallest profile that the autoscaler may choose.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub min_profile: Option<String>,
    /// The largest. Either bound turns the autoscaler on.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_profile: Option<String>,
    /// How long it stays awake with no work and no holds.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub idle_timeout_ms: Option<u64>,
    /// The least and the most for an idle timeout that is chosen from its gaps between uses.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub adaptive_idle_timeout_ms: Option<(u64, u64)>,
    /// How long a PostgreSQL connection may be idle outside a transaction.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub idle_connection_timeout_ms: Option<u64>,
    /// It does not sleep by itself, and is woken within this time if it is found Cold.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keep_warm_ping_ms: Option<u64>,
    /// On `main`: how many of the database's most recently used branches outlive their idle timeout.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub warm_pool_size: Option<u32>,
    /// When it is pre-warmed, as a cron expression in UTC.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub prewarm_schedule: Option<String>,
    /// For how long, each time.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub prewarm_for_ms: Option<u64>,
}

impl Tuning {
    /// What a branch takes over from its parent, and a copy from its template.
    pub fn limits(&self) -> Self {
        let Self { max_size_bytes, max_connections, statement_timeout_ms, history_retention_ms, .. } = *self;
        Self {
            max_size_bytes,
            max_connections,
            statement_timeout_ms,
            history_retention_ms,
            ..Self::default()
        }
    }

    /// Whether the autoscaler chooses its profile.
    pub fn is_autoscaled(&self) -> bool {
        self.min_profile.is_some() || self.max_profile.is_some()
    }

    /// The first time after `time` that its schedule names, if it has one.
    pub fn next_prewarm(&self, time: Timestamp) -> Result<Option<Timestamp>> {
        let Some(schedule) = &self.prewarm_schedule else { return Ok(None) };
        let refuse = |cause: &dyn std::fmt::Display| {
            Error::invalid(format!(
                "prewarm_schedule {schedule:?} is not a cron schedule ({cause}); write minute, hour, day, month and \
                 weekday in UTC, such as \"55 8 * * MON-FRI\""
            ))
        };
        let cron: Cron = schedule.parse().map_err(|cause| refuse(&cause))?;
        let time = i64::try_from(time.as_millis() / 1000).ok().and_then(DateTime::from_timestamp_secs);
        let next = cron.find_next_occurrence(&time.unwrap_or_default(), false);
        let next = next.map_err(|_| refuse(&"it never falls due"))?;
        Ok(Some(Timestamp::from_millis(next.timestamp_millis().unsigned_abs())))
    }
}

impl Settings {
    /// Refuses settings that `target` cannot have.
    pub(crate) fn check_for(&self, target: &BranchRef) -> Result<()> {
        if self.expires_at.is_some() && target.branch.is_main() {
            let message =
                format!("{target} cannot have a ttl; delete the database when you are done with it");
            return Err(Error::invalid(message));
        }
        if !self.labels.is_empty() && !target.branch.is_main() {
            return Err(Error::invalid(format!(
                "labels are for a whole database; set them on {}",
                target.db
            )));
        }
        if self.labels.len() > MAX_LABELS {
            return Err(Error::invalid(format!(
                "{} would have over {MAX_LABELS} labels; remove some",
                target.db
            )));
        }
        Ok(())
    }

    /// How long a connection may be idle outside a transaction before it is closed.
    pub fn idle_connection_timeout(&self) -> Option<Duration> {
        self.tuning.idle_connection_timeout_ms.map(Duration::from_millis)
    }

    /// If it is to be awake `now` whether or not it is used: for how long, at least.
    pub fn kept_warm_for(&self, now: Timestamp) -> Option<Duration> {
        let Tuning { keep_warm_ping_ms, prewarm_for_ms, .. } = self.tuning;
        let length = prewarm_for_ms.map_or(DEFAULT_PREWARM_FOR, Duration::from_millis);
        let began = self.tuning.next_prewarm(now.minus(length)).ok().flatten().filter(|start| *start <= now);
        let ends = [self.warm_until, began.map(|start| start.plus(length))].into_iter().flatten();
        let left = ends.map(|end| end.since(now)).chain(keep_warm_ping_ms.map(Duration::from_millis));
        left.max().filter(|left| !left.is_zero() && self.tuning.access != Access::Blocked)
    }

    /// When to look next whether it needs waking. A pre-warm is looked at every `step`, in case it has crashed.
    pub(crate) fn next_prewarm_check(&self, now: Timestamp, step: Duration) -> Option<Timestamp> {
        let after = |step| now.plus(Duration::from_millis(1)).round_up(step);
        let again = match self.tuning.keep_warm_ping_ms {
            Some(ping) => Some(after(Duration::from_millis(ping))),
            None => self.kept_warm_for(after(step)).map(|_| after(step)),
        };
        again.into_iter().chain(self.tuning.next_prewarm(now).ok().flatten()).min()
    }
}

/// The settings that the PostgreSQL engine keeps for itself.
pub trait SettingsExt {
    /// The passwords of the branch's roles.
    fn passwords(&self) -> &Passwords;

    /// The same, to change.
    fn passwords_mut(&mut self) -> &mut Passwords;

    /// Whether the branch's writer has rows that are not in the log, so that a copy must ask it for them.
    fn has_unlogged_tables(&self) -> bool;

    /// Sets that.
    fn set_has_unlogged_tables(&mut self, has_unlogged_tables: bool);
}

impl SettingsExt for Settings {
    fn passwords(&self) -> &Passwords {
        &self.passwords
    }

    fn passwords_mut(&mut self) -> &mut Passwords {
        &mut self.passwords
    }

    fn has_unlogged_tables(&self) -> bool {
        self.has_unlogged_tables
    }

    fn set_has_unlogged_tables(&mut self, has_unlogged_tables: bool) {
        self.has_unlogged_tables = has_unlogged_tables;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_schedule_keeps_it_warm_from_each_time_that_it_names() {
        let at =
            |text: &str| Timestamp::from(humantime::parse_rfc3339(&format!("2030-01-{text}:00Z")).unwrap());
        let mut settings = Settings::default();
        settings.tuning.prewarm_schedule = Some("55 8 * * MON-FRI".into());
        // The 4th is a Friday.
        for (now, minutes_left, next_look) in [
            ("04T08:54", None, "04T08:55"),
            ("04T08:55", Some(10), "04T08:56"),
            ("04T09:04", Some(1), "07T08:55"),
            ("04T09:05", None, "07T08:55"),
            ("05T08:56", None, "07T08:55"),
        ] {
            assert_eq!(settings.kept_warm_for(at(now)), minutes_left.map(Duration::from_mins), "{now}");
            assert_eq!(
                settings.next_prewarm_check(at(now), Duration::from_secs(60)),
                Some(at(next_look)),
                "{now}"
            );
        }
        for wrong in ["", "9am", "61 * * * *", "0 0 31 2 *"] {
            settings.tuning.prewarm_schedule = Some(wrong.into());
            let refusal = settings.tuning.next_prewarm(at("04T08:54")).unwrap_err();
            assert!(refusal.message().contains("such as"), "{wrong}");
        }
    }

    #[test]
    fn a_key_that_is_known_is_stored_once_and_one_that_is_not_is_kept() {
        let text = r#"{"protected":false,"expires_at":null,"access":"blocked","profile":"large","later":1}"#;
        assert_eq!(serde_json::to_string(&serde_json::from_str::<Settings>(text).unwrap()).unwrap(), text);
    }
}
