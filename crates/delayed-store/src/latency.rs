//! How long a request is delayed.

use std::time::Duration;

/// The share of requests that a long tail slows.
const TAIL_SHARE: f64 = 0.1;
const MAX_TAIL: Duration = Duration::from_secs(2);

/// What is added to each request. The default adds nothing.
#[derive(Clone, Copy, Debug, Default)]
pub struct Latency {
    /// The delay of a request with no body.
    pub round_trip: Duration,
    /// The 99th percentile of the round trip, if that is not fixed.
    pub tail: Option<Duration>,
    /// How fast the body of one request moves. None is no limit.
    pub bytes_per_second: Option<u64>,
}

impl Latency {
    /// The delay of a request whose round trip is longer than all but the share `rank` of them. The slowest
    /// tenth follow a Pareto law.
    pub(crate) fn delay(&self, rank: f64, bytes: u64) -> Duration {
        let round_trip = match self.tail {
            Some(tail) if rank < TAIL_SHARE => {
                let stretch = (TAIL_SHARE / rank).powf(tail.div_duration_f64(self.round_trip).log10());
                self.round_trip.mul_f64(stretch.min(MAX_TAIL.div_duration_f64(self.round_trip)))
            }
            _ => self.round_trip,
        };
        let transfer_seconds = self.bytes_per_second.map_or(0.0, |rate| bytes as f64 / rate as f64);
        round_trip + Duration::from_secs_f64(transfer_seconds)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tail_keeps_the_median_and_has_its_99th_percentile() {
        let ms = Duration::from_millis;
        let latency =
            Latency { round_trip: ms(20), tail: Some(ms(100)), bytes_per_second: Some(100_000_000) };
        for (rank, bytes, expected) in [(0.5, 0, 20), (0.5, 1_000_000, 30), (0.01, 0, 100), (0.0, 0, 2000)] {
            assert!(latency.delay(rank, bytes).abs_diff(ms(expected)) < ms(1) / 100, "{rank}");
        }
    }
}
