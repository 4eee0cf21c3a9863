//! Branches: one to create, and those that exist.

use std::collections::BTreeMap;
use std::time::Duration;

use dormouse_core::rfc3339;
use dormouse_store::{BranchExt, Summary};
use serde::{Deserialize, Serialize};

use crate::{BranchName, BranchRef, BranchUpdate, Error, Lsn, MigrationMark, Timestamp, Tuning};

/// A branch to create.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NewBranch {
    /// Its name. It is refused if one that differs only by case is in use.
    pub name: String,
    /// How long until it is removed.
    pub ttl: Option<Duration>,
    /// The settings that it has from the start, over the limits of its parent.
    pub settings: BranchUpdate,
    /// Succeed, and change nothing, if it exists.
    pub if_not_exists: bool,
    /// A delete does not keep it.
    pub(crate) is_scratch: bool,
}

impl NewBranch {
    /// A branch that stays until it is deleted.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            ttl: None,
            settings: BranchUpdate::default(),
            if_not_exists: false,
            is_scratch: false,
        }
    }

    /// Sets [`ttl`](Self::ttl).
    #[must_use]
    pub fn ttl(self, ttl: Duration) -> Self {
        Self { ttl: Some(ttl), ..self }
    }

    /// Sets [`settings`](Self::settings).
    #[must_use]
    pub fn settings(self, settings: BranchUpdate) -> Self {
        Self { settings, ..self }
    }

    /// Sets [`if_not_exists`](Self::if_not_exists).
    #[must_use]
    pub fn if_not_exists(self) -> Self {
        Self { if_not_exists: true, ..self }
    }

    /// Its settings, with its `ttl` among them.
    pub(crate) fn all_settings(&self) -> Result<BranchUpdate, Error> {
        match (self.ttl, self.settings.ttl) {
            (Some(_), Some(_)) => Err(Error::invalid("the ttl is given twice; leave one out")),
            (Some(ttl), None) => Ok(self.settings.clone().ttl(Some(ttl))),
            (None, _) => Ok(self.settings.clone()),
        }
    }
}

impl<T: AsRef<str> + ?Sized> From<&T> for NewBranch {
    fn from(name: &T) -> Self {
        Self::new(name.as_ref())
    }
}

impl From<String> for NewBranch {
    fn from(name: String) -> Self {
        Self::new(name)
    }
}

/// How far a branch has moved from its parent.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "server", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct DivergeStats {
    /// The stored bytes that it reads and wrote itself, with their history.
    pub private_bytes: u64,
    /// The stored bytes that it reads and inherited.
    pub shared_bytes: u64,
    /// When it first wrote something of its own. None until then, and for `main`.
    #[serde(with = "rfc3339::option")]
    #[cfg_attr(feature = "server", schemars(with = "Option<String>"))]
    pub diverged_at: Option<Timestamp>,
}

/// What a branch has used since it was made. A reset leaves it as it is, and a delete ends it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "server", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Usage {
    /// How long it has had a writer, up to that one's last heartbeat.
    pub awake_seconds: f64,
    /// How many writers it has had. A handoff counts as a wake.
    pub wakes: u64,
    /// How many durable commits it has made. For PostgreSQL each is a piece of WAL or of a snapshot.
    pub commits: u64,
    /// The stored bytes that it wrote itself, with their history. What it shares is counted for the branch that wrote it.
    pub bytes_stored: u64,
}

/// A branch.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "server", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct BranchInfo {
    /// Its name.
    pub name: BranchName,
    /// The branch that it was made from. None for `main`.
    pub parent: Option<BranchName>,
    /// The point in its parent's history that it started from, or was last reset to.
    pub base_lsn: Lsn,
    /// Its last durable commit.
    pub head_lsn: Lsn,
    /// When it was made. None only if there is an `error`.
    #[serde(with = "rfc3339::option")]
    #[cfg_attr(feature = "server", schemars(with = "Option<String>"))]
    pub created_at: Option<Timestamp>,
    /// How many writers have it: 0 or 1.
    pub writers: u8,
    /// How far it has moved from its parent.
    pub divergence: DivergeStats,
    /// What it has used.
    #[serde(default)]
    pub usage: Usage,
    /// Whether delete and reset are refused.
    pub protected: bool,
    /// When its `ttl` runs out.
    #[serde(with = "rfc3339::option")]
    #[cfg_attr(feature = "server", schemars(with = "Option<String>"))]
    pub expires_at: Option<Timestamp>,
    /// When its last pre-warm ends, or ended.
    #[serde(default, with = "rfc3339::option", skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "server", schemars(with = "Option<String>"))]
    pub warm_until: Option<Timestamp>,
    /// On `main`: its database's labels.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub labels: BTreeMap<String, String>,
    /// How far a migration last found it, unless it has been reset since.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub migrated: Option<MigrationMark>,
    /// Its limits, its size, and when it is awake.
    #[serde(flatten)]
    pub tuning: Tuning,
    /// After a create with `if_not_exists`, whether that call made it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub created: Option<bool>,
    /// In a list, why it could not be read. Then only its name means anything.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<Error>,
}

impl BranchInfo {
    pub(crate) fn new(summary: &Summary) -> Self {
        let record = summary.branch.record();
        let parent = record.parent.as_ref();
        Self {
            name: summary.branch.target().branch.clone(),
            parent: parent.map(|parent| parent.branch.clone()),
            base_lsn: parent.map_or(Lsn::ZERO, |parent| parent.lsn),
            head_lsn: summary.head_lsn,
            created_at: Some(record.created_at),
            writers: summary.has_writer.into(),
            divergence: DivergeStats {
                private_bytes: summary.private_bytes,
                shared_bytes: summary.shared_bytes,
                diverged_at: parent.and(summary.first_write),
            },
            usage: Usage {
                awake_seconds: summary.usage.awake_ms as f64 / 1000.0,
                wakes: summary.usage.wakes,
                commits: summary.usage.commits(summary.head_lsn),
                bytes_stored: summary.private_bytes,
            },
            protected: record.settings.protected,
            expires_at: record.settings.expires_at,
            warm_until: record.settings.warm_until,
            labels: record.settings.labels.clone(),
            migrated: record.settings.migrated.clone(),
            tuning: record.settings.tuning.clone(),
            created: None,
            error: None,
        }
    }

    /// An empty branch with default settings, for a mock to return. Set any other field that the test needs.
    pub fn named(name: BranchName) -> Self {
        Self {
            name,
            parent: None,
            base_lsn: Lsn::ZERO,
            head_lsn: Lsn::ZERO,
            created_at: None,
            writers: 0,
            divergence: DivergeStats::default(),
            usage: Usage::default(),
            protected: false,
            expires_at: None,
            warm_until: None,
            labels: BTreeMap::new(),
            migrated: None,
            tuning: Tuning::default(),
            created: None,
            error: None,
        }
    }

    pub(crate) fn unreadable(target: BranchRef, error: Error) -> Self {
        Self { error: Some(error), ..Self::named(target.branch) }
    }
}

/// A page of branches, in order of name.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "server", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct BranchList {
    /// Those on this page.
    pub branches: Vec<BranchInfo>,
    /// The next page's `after`, unless this is the last.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub next: Option<String>,
}
