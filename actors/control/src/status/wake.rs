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
    /// A job over many databases, such as a migration. It gives way as a pre-warm does.
    Job,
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
            Self::Job => "a job over many databases",
            Self::Replica => "a replica that drains",
            Self::Unknown => "something that this release does not know",
        })
    }
}

/// Where the time of a start went. The phases add up to what its caller waited. All zero for a branch that was awake already.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct WakeTiming {
    /// Waiting for its turn: for admission, for another holder's lease, or for a CPU.
    pub queued_ms: f64,
    /// Starting the writer's process, if it has one, and its engine, and running the wake hook.
    pub process_start_ms: f64,
    /// Reading the record, taking the lease and fetching the first layers.
    pub cache_warm_ms: f64,
}

/// How long the parts of a launch took.
#[derive(Clone, Copy, Default)]
pub(crate) struct LaunchTimes {
    pub process_start: Duration,
    pub cache_warm: Duration,
}

fn ms(time: Duration) -> f64 {
    time.as_micros() as f64 / 1000.0
}

impl WakeTiming {
    /// For a caller who has `waited`, or with none for the launch alone. One who joined the launch midway gets a share
    /// of each part.
    pub(crate) fn of_launch(launch: LaunchTimes, waited: Option<Duration>) -> Self {
        let whole = launch.process_start + launch.cache_warm;
        let waited = waited.unwrap_or(whole);
        if waited >= whole {
            let queued_ms = ms(waited - whole);
            return Self {
                queued_ms,
                process_start_ms: ms(launch.process_start),
                cache_warm_ms: ms(launch.cache_warm),
            };
        }
        let process_start = launch.process_start.mul_f64(waited.div_duration_f64(whole)).min(waited);
        Self {
            queued_ms: 0.0,
            process_start_ms: ms(process_start),
            cache_warm_ms: ms(waited - process_start),
        }
    }

    /// The same, once the caller has also waited to be run again.
    pub(crate) fn stretched_to(self, waited: Duration) -> Self {
        let launch = Duration::from_secs_f64((self.process_start_ms + self.cache_warm_ms) / 1000.0);
        Self { queued_ms: ms(waited.saturating_sub(launch)), ..self }
    }

    /// The sum of the phases.
    pub fn total_ms(&self) -> f64 {
        self.queued_ms + self.process_start_ms + self.cache_warm_ms
    }

    pub(crate) fn record(&self, metrics: &Metrics) {
        let Self { queued_ms, process_start_ms, cache_warm_ms } = *self;
        for (delay, ms) in [
            (Delay::Wake, self.total_ms()),
            (Delay::WakeQueued, queued_ms),
            (Delay::WakeProcessStart, process_start_ms),
            (Delay::WakeCacheWarm, cache_warm_ms),
        ] {
            metrics.time(delay, Duration::from_secs_f64(ms / 1000.0));
        }
    }
}
