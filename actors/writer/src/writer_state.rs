//! What a writer says of itself that seldom changes: its size, its settings, and how far a handoff has gone.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use dormouse_core::Error;
use dormouse_store::Settings;
use serde::{Deserialize, Serialize};

/// What a writer says of itself that seldom changes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct WriterState {
    /// The name of its profile.
    pub profile: String,
    /// Its branch's settings, as of its last renewal.
    pub settings: Arc<Settings>,
    /// The idle timeout that its gaps between uses call for, if it adapts and has seen enough of them.
    pub adapted_timeout: Option<Duration>,
    /// What the one controller that is changing its writer means to do, and the number that it goes by.
    pub intent: Option<(u64, Intent)>,
    /// Why it has not frozen for a candidate that is ready, or why it backed out.
    pub blocker: Option<Blocker>,
    /// It is stopping, or has stopped, so that a candidate can take over.
    pub handed_over: bool,
    /// What keeps its idle connections from outliving it, and how many connections each.
    pub pins: Vec<(SessionPin, usize)>,
    /// What its engine wants an operator to know.
    pub notice: Option<String>,
    /// Why its stop could not flush its log. Only its own process is told.
    #[serde(skip)]
    pub flush_error: Option<Error>,
    /// Its wake hook could not write, so the hook is to run again before any client does.
    #[serde(skip)]
    pub(crate) is_hook_pending: bool,
}

impl WriterState {
    /// The idle timeout that applies, which is `default` unless its branch has one.
    pub fn idle_timeout(&self, default: Duration) -> Duration {
        let tuning = &self.settings.tuning;
        let fixed = tuning.idle_timeout_ms.map_or(default, Duration::from_millis);
        let within = |(least, most)| fixed.min(Duration::from_millis(most)).max(Duration::from_millis(least));
        self.adapted_timeout.or(tuning.adaptive_idle_timeout_ms.map(within)).unwrap_or(fixed)
    }
}

/// What a controller means to do with a writer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Intent {
    /// It warms a candidate with this profile.
    Prepare(String),
    /// That candidate is ready. The writer is to freeze, drain and stop as soon as nothing blocks that.
    Take(String),
    /// This writer has just taken over, and the autoscaler is to leave it be.
    Cool,
}

/// Why a handoff is postponed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Blocker {
    /// A transaction or a statement has run for [`LONG`](Self::LONG).
    LongTransaction,
    /// A connection has been idle in a transaction for [`IDLE`](Self::IDLE).
    IdleInTransaction,
    /// A connection has state that cannot move, such as a temporary table.
    PinnedConnection,
    /// There are more connections than the next profile allows.
    TooManyConnections,
    /// The last freeze passed `freeze_deadline`, and was backed out of.
    FreezeDeadline,
    /// One that this release does not know.
    #[serde(other)]
    Unknown,
}

impl Blocker {
    /// When a transaction is long.
    pub const LONG: Duration = Duration::from_secs(1);
    /// When a pause in a transaction is idleness.
    pub const IDLE: Duration = Duration::from_millis(250);

    /// For a transaction or a statement of this age, which has waited for its client for `paused`, if it does.
    pub fn of_work(age: Duration, paused: Option<Duration>) -> Option<Self> {
        match paused {
            Some(paused) if paused >= Self::IDLE => Some(Self::IdleInTransaction),
            _ => (age >= Self::LONG).then_some(Self::LongTransaction),
        }
    }
}

impl fmt::Display for Blocker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::LongTransaction => "a long transaction",
            Self::IdleInTransaction => "a connection that is idle in a transaction",
            Self::PinnedConnection => "a connection with state that cannot move",
            Self::TooManyConnections => "more connections than the profile allows",
            Self::FreezeDeadline => "work that outlasted freeze_deadline",
            Self::Unknown => "something that this release does not know",
        })
    }
}

/// State of a connection that no other server could be given. The connection keeps its branch awake, and postpones a
/// handoff.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum SessionPin {
    /// It listens for notifications.
    Listen,
    /// It has a cursor `WITH HOLD`.
    Cursor,
    /// It has an advisory lock.
    AdvisoryLock,
    /// It has a temporary table, or another temporary object.
    TemporaryTable,
    /// It has prepared a statement whose text cannot be had alone and whole.
    PreparedStatement,
    /// It has seeded its random numbers.
    RandomSeed,
    /// It has used an extension that keeps state of its own, such as PL/Perl or dblink.
    Extension,
    /// Its state is too large.
    Size,
    /// Its state could not be read, or is of a kind that this release does not know.
    #[serde(other)]
    Unknown,
}

impl fmt::Display for SessionPin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Listen => "a LISTEN",
            Self::Cursor => "a cursor WITH HOLD",
            Self::AdvisoryLock => "an advisory lock",
            Self::TemporaryTable => "a temporary table",
            Self::PreparedStatement => "a prepared statement that cannot be repeated",
            Self::RandomSeed => "a seed for random()",
            Self::Extension => "an extension's own state",
            Self::Size => "too much state to keep",
            Self::Unknown => "state that could not be read",
        })
    }
}
