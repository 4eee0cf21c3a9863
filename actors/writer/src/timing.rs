//! A writer's deadlines.

use std::time::Duration;

use dormouse_core::{Error, Result, format_duration};

/// Shorter leases would be lost to ordinary scheduling delays.
const MIN_LEASE_TTL: Duration = Duration::from_millis(100);

/// How long a lease lasts, how often it is renewed, and how long a stop waits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timing {
    lease_ttl: Duration,
    heartbeat_interval: Duration,
    drain_deadline: Duration,
}

impl Timing {
    /// Checks that a lease survives two lost heartbeats. The default interval is a quarter of the TTL.
    pub fn new(
        lease_ttl: Duration,
        heartbeat_interval: Option<Duration>,
        drain_deadline: Duration,
    ) -> Result<Self> {
        let heartbeat_interval = heartbeat_interval.unwrap_or(lease_ttl / 4);
        let [ttl, interval, quarter] = [lease_ttl, heartbeat_interval, lease_ttl / 4].map(format_duration);
        if lease_ttl < MIN_LEASE_TTL {
            let least = format_duration(MIN_LEASE_TTL);
            return Err(Error::invalid(format!(
                "lease_ttl is {ttl}, too short to keep; use at least {least}, such as 10s"
            )));
        }
        if heartbeat_interval < Duration::from_millis(1) || heartbeat_interval.saturating_mul(3) >= lease_ttl
        {
            return Err(Error::invalid(format!(
                "heartbeat_interval is {interval}, but it must be above zero and below a third of lease_ttl \
                 ({ttl}); set it to {quarter}, or change lease_ttl"
            )));
        }
        Ok(Self { lease_ttl, heartbeat_interval, drain_deadline })
    }

    /// How long each renewal lasts.
    pub fn lease_ttl(&self) -> Duration {
        self.lease_ttl
    }

    /// How often the lease is renewed.
    pub fn heartbeat_interval(&self) -> Duration {
        self.heartbeat_interval
    }

    /// How long a stop waits for holds and open transactions.
    pub fn drain_deadline(&self) -> Duration {
        self.drain_deadline
    }
}

impl Default for Timing {
    fn default() -> Self {
        Self::new(Duration::from_secs(10), None, Duration::from_secs(5)).expect("the defaults are valid")
    }
}
