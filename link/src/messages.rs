//! What is said once the handshake is done.
//!
//! A field may be added if it has a default, since a reader skips those that it does not know. Anything
//! else, such as a new variant here or in [`dormouse_wire::sql`], needs a new version in the handshake.

use std::time::Duration;

use dormouse_store::TimelineId;
use dormouse_wire::sql::{Request, Response, SessionId};
use dormouse_wire::{Epoch, Error, Lsn};
use dormouse_writer::{Exit, Phase};
use serde::{Deserialize, Serialize};

/// From a caller to a writer. A number names the call in its reply. Each call renews the connection.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Call {
    /// Gets [`Reply::Done`].
    Ping(u64),
    /// Gets a [`Reply::Status`], and then [`Reply::Done`].
    Look(u64),
    /// Whether the caller keeps the writer awake.
    Hold(bool),
    /// Gets [`Reply::Ran`].
    Run(u64, Request),
    /// Gives up a [`Run`](Self::Run).
    Cancel(u64),
    /// Rolls back and forgets a session.
    Close(SessionId),
    /// Gets a [`Reply::Status`] that has this number as `obeyed`.
    Command(u64, Command),
    /// Gets [`Reply::Done`].
    Compact(u64),
}

/// Each is safe to send twice.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Command {
    StopIfIdle { uses: u64 },
    Drain { forced: bool },
    Resume,
    Kill(Error),
}

/// From a writer to a caller.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Reply {
    /// The writer is not ready yet.
    Warming,
    /// There is no such writer here, or the caller's proof was wrong.
    Refused(Error),
    /// Sent first, and whenever the writer changes phase or becomes busy or idle. One that says that it has
    /// ended comes last, and promises that no call without a reply ran.
    Status(Box<Status>),
    Done(u64, Result<(), Error>),
    Ran(u64, Result<Response, Error>),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Stage {
    Open,
    Draining { forced: bool },
    Closing,
    Ended(Option<Error>),
}

impl From<Phase> for Stage {
    fn from(phase: Phase) -> Self {
        match phase {
            Phase::Open => Self::Open,
            Phase::Draining { forced } => Self::Draining { forced },
            Phase::Closing => Self::Closing,
            Phase::Ended(Exit::Released) => Self::Ended(None),
            Phase::Ended(Exit::Failed(cause)) => Self::Ended(Some(cause)),
        }
    }
}

/// What a writer says of itself to another process.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// The id that its lease carries.
    pub holder: String,
    /// The history that it extends.
    pub timeline: TimelineId,
    /// Its epoch.
    pub epoch: Epoch,
    /// Whether anything keeps it awake.
    pub busy: bool,
    /// Whether a controller watches it.
    pub supervised: bool,
    /// Whether its engine takes SQL.
    pub has_sql: bool,
    /// Its last durable commit.
    pub head_lsn: Lsn,
    /// How much of what it will need is cached, from 0 to 100.
    pub cache_warm_pct: u8,
    /// How long its lease lasts if it is not renewed, while it has one.
    pub lease_left: Option<Duration>,
    pub(crate) stage: Stage,
    pub(crate) uses: u64,
    /// The number of this connection's last command.
    pub(crate) obeyed: u64,
    pub(crate) lease_ttl: Duration,
    pub(crate) drain_deadline: Duration,
}

impl Status {
    /// Where it is in its life.
    pub fn phase(&self) -> Phase {
        match self.stage.clone() {
            Stage::Open => Phase::Open,
            Stage::Draining { forced } => Phase::Draining { forced },
            Stage::Closing => Phase::Closing,
            Stage::Ended(cause) => Phase::Ended(cause.map_or(Exit::Released, Exit::Failed)),
        }
    }
}
