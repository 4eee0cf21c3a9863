//! What woke a branch, and where the time of the wake went.

use std::fmt;
use std::time::Duration;

use dormouse_core::{Delay, Metrics};
use serde::{Deserialize, Serialize};

/// What woke a branch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum WakeCause {
    /// A start, in the library or over the control API.
    Start,
    /// A SQL request.
    Query,
    /// A PostgreSQL client.
    Connection,
    /// A client of a gateway in another process.
    Gateway,
    /// A pre-warm or `keep_warm_ping`. It gives way to every branch that a client waits for.
    Prewarm,
    /// Another replica, which drains.
    Replica,
    /// One that this release does not know.
    #[serde(other)]
    Unknown,
}

impl fmt::Display for WakeCause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Start => "a start",
            Self::Query => "a query",
            Self::Connection => "a PostgreSQL connection",
            Self::Gateway => "a gateway's client",
            Self::Prewarm => "a pre-warm",
            Self::Replica => "a replica that drains",
            Self::Unknown => "something that this release does not know",
        })
    }
}

/// Where the time of a wake went. All zero for a branch that was awake already.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct WakeTiming {
    /// Waiting for an admission slot, or for another holder's lease.
    pub queued_ms: f64,
    /// Starting the writer's process, if it has one, and its engine.
    pub process_start_ms: f64,
    /// Reading the record, taking the lease and fetching the first layers.
    pub cache_warm_ms: f64,
}

impl WakeTiming {
    pub(crate) fn new(queued: Duration, process_start: Duration, cache_warm: Duration) -> Self {
        let ms = |time: Duration| time.as_micros() as f64 / 1000.0;

        Self { queued_ms: ms(queued), process_start_ms: ms(process_start), cache_warm_ms: ms(cache_warm) }
    }

    pub(crate) fn record(&self, metrics: &Metrics) {
        let Self { queued_ms, process_start_ms, cache_warm_ms } = *self;
        for (delay, ms) in [
            (Delay::Wake, queued_ms + process_start_ms + cache_warm_ms),
            (Delay::WakeQueued, queued_ms),
            (Delay::WakeProcessStart, process_start_ms),
            (Delay::WakeCacheWarm, cache_warm_ms),
        ] {
            metrics.time(delay, Duration::from_secs_f64(ms / 1000.0));
        }
    }
}
