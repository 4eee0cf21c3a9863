//! Why a branch is still awake.

use std::fmt;
use std::time::Duration;

use dormouse_core::format_duration;
use dormouse_writer::SessionPin;
use serde::{Deserialize, Serialize};

/// One thing that keeps a branch awake.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(tag = "reason", rename_all = "snake_case")]
#[non_exhaustive]
pub enum AwakeReason {
    /// Requests that run, and transactions that are open.
    #[non_exhaustive]
    Work {
        /// How many.
        count: usize,
    },
    /// Handles and connections. All those of one other process count as one.
    #[non_exhaustive]
    Holds {
        /// How many.
        count: usize,
    },
    /// Idle connections with state that a sleep would lose. They are among the holds.
    #[non_exhaustive]
    Pinned {
        /// What they have.
        by: SessionPin,
        /// How many.
        count: usize,
    },
    /// Its `keep_warm_ping` is set.
    KeepWarmPing,
    /// It was pre-warmed, by hand or by its schedule.
    #[non_exhaustive]
    Prewarm {
        /// How long that lasts.
        left_ms: u64,
    },
    /// It is unused, but not yet for its idle timeout.
    #[non_exhaustive]
    IdleTimeout {
        /// How long until it has been.
        left_ms: u64,
    },
    /// It is past its idle timeout, and among its database's `warm_pool_size` most recently used branches.
    WarmPool,
    /// One that this release does not know.
    #[serde(other)]
    Unknown,
}

impl fmt::Display for AwakeReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let time = |ms: &u64| format_duration(Duration::from_secs(ms.div_ceil(1000)));
        match self {
            Self::Work { count: 1 } => write!(f, "1 request or open transaction"),
            Self::Work { count } => write!(f, "{count} requests or open transactions"),
            Self::Holds { count: 1 } => write!(f, "1 connection or handle"),
            Self::Holds { count } => write!(f, "{count} connections or handles"),
            Self::Pinned { by, count: 1 } => write!(f, "1 idle connection with {by}"),
            Self::Pinned { by, count } => write!(f, "{count} idle connections with {by}"),
            Self::KeepWarmPing => write!(f, "keep_warm_ping"),
            Self::Prewarm { left_ms } => write!(f, "a pre-warm, for {} more", time(left_ms)),
            Self::IdleTimeout { left_ms } => write!(f, "idle_timeout, for {} more", time(left_ms)),
            Self::WarmPool => write!(f, "the warm pool"),
            Self::Unknown => write!(f, "something that this release does not know"),
        }
    }
}
