//! What to measure, and at what size.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, ValueEnum};
use dormouse::{Error, Result};
use dormouse_core::parse_duration;
use dormouse_delayed_store::Latency;

use super::parts::Part;
use super::prefix::is_memory;
use crate::settings;

/// The store that the targets are set for.
const DELAY: Duration = Duration::from_millis(20);
const BYTES_PER_SECOND: u64 = 100_000_000;
/// With more, wakes would run into `warm_deadline`.
const MAX_DELAY: Duration = Duration::from_secs(1);

#[derive(Args)]
#[command(after_help = "It stores all under a new prefix, and removes that at the end.\n\nExample:\n  \
                        dormouse bench --out results\n  dormouse bench wake commit --store s3://bucket")]
pub struct Options {
    /// What to measure [default: all but PostgreSQL's]
    #[arg(value_name = "PART", ignore_case = true)]
    parts: Vec<Part>,
    /// A folder, or the URL of a bucket
    #[arg(long, value_name = "URL", default_value = "memory://")]
    pub store: String,
    /// Add this to each request [default: 20ms for memory://, else none]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    delay: Option<Duration>,
    /// Give the delay a long tail, with this as its 99th percentile
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    tail: Option<Duration>,
    /// What one request moves in a second, or 0 for no limit [default: 100MB for memory://, else 0]
    #[arg(long, value_name = "SIZE", value_parser = bandwidth)]
    bandwidth: Option<u64>,
    /// Use small databases and few samples
    #[arg(long)]
    pub quick: bool,
    /// Write results.json and the plots to this folder
    #[arg(long, value_name = "FOLDER", value_parser = settings::path)]
    pub out: Option<PathBuf>,
    /// Exit 1 if a target is missed
    #[arg(long)]
    pub strict: bool,
}

fn bandwidth(text: &str) -> Result<u64> {
    settings::size(text.trim().trim_end_matches("/s"))
}

impl Options {
    pub fn parts(&self) -> impl Iterator<Item = Part> {
        Part::value_variants()
            .iter()
            .copied()
            .filter(|part| (self.parts.is_empty() && !part.needs_postgres()) || self.parts.contains(part))
    }

    pub fn latency(&self) -> Result<Latency> {
        let in_memory = is_memory(&self.store);
        let delay = self.delay.or(in_memory.then_some(DELAY)).unwrap_or_default();
        if delay.max(self.tail.unwrap_or_default()) > MAX_DELAY {
            return Err(Error::invalid("--delay and --tail can be 1s at most; write one such as 20ms"));
        }
        if self.tail.is_some_and(|tail| delay.is_zero() || tail <= delay) {
            return Err(Error::invalid("--tail needs a shorter delay, as in --delay 20ms --tail 100ms"));
        }
        let bytes_per_second =
            self.bandwidth.or(in_memory.then_some(BYTES_PER_SECOND)).filter(|rate| *rate > 0);
        Ok(Latency { round_trip: delay, tail: self.tail, bytes_per_second })
    }

    pub fn scale(&self) -> Scale {
        if self.quick { QUICK } else { FULL }
    }
}

/// The sizes of a run. Those of databases are in rows of a kilobyte.
#[derive(Clone, Copy)]
pub struct Scale {
    pub small: u64,
    pub medium: u64,
    pub scanned: u64,
    pub large: u64,
    /// The samples of each latency.
    pub samples: usize,
    /// The repeats of each measurement that takes long.
    pub rounds: usize,
    /// How long a rate is measured for.
    pub period: Duration,
    /// The commits of a long history.
    pub history: u64,
    pub herd: usize,
    pub large_herd: usize,
    pub cold_fleet: usize,
    /// How long databases are left alone: longer than a lease, and than a spare thread lives.
    pub idle_period: Duration,
}

const FULL: Scale = Scale {
    small: 1000,
    medium: 30_000,
    scanned: 200_000,
    large: 1_000_000,
    samples: 200,
    rounds: 5,
    period: Duration::from_secs(3),
    history: 100_000,
    herd: 1000,
    large_herd: 10_000,
    cold_fleet: 100_000,
    idle_period: Duration::from_millis(12_500),
};

const QUICK: Scale = Scale {
    small: 100,
    medium: 500,
    scanned: 2000,
    large: 3000,
    samples: 8,
    rounds: 1,
    period: Duration::from_millis(200),
    history: 300,
    herd: 10,
    large_herd: 30,
    cold_fleet: 300,
    idle_period: Duration::from_millis(300),
};
