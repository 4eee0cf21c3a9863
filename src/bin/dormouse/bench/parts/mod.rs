//! The measurements. Each part sets up what it needs, so any can run alone.

mod awake;
mod commit;
mod cost;
mod download;
mod handoff;
mod herd;
mod jobs;
mod memory;
mod migration;
mod neighbours;
mod outage;
mod postgres;
mod postgres_handoff;
mod postgres_size;
mod processes;
mod read;
mod saturation;
mod upkeep;
mod wake;

use std::fmt;

use clap::ValueEnum;

use super::Result;
use super::harness::Harness;
use super::report::Measurements;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Part {
    /// The first row of a Cold database, and making a branch of it
    Wake,
    /// The same for 1 GB, beside downloading it
    Large,
    /// The first row after a long history
    History,
    /// The first row when the store's delay has a long tail
    Tail,
    /// Commits, from one client and from 64
    Commit,
    /// Reads of a warm database, beside a local file
    Read,
    /// A full scan of a Cold database, beside downloading it
    Scan,
    /// Many clients at once for one Cold database
    Crowd,
    /// Many Cold databases at once, and a warm one meanwhile
    Herd,
    /// Herds under each limit on wakes at once, for each launcher
    Saturation,
    /// Worker processes and the gateway, beside a writer in process
    Workers,
    /// Changes of profile, under constant writes
    Handoff,
    /// A server's start-up and memory beside 100,000 Cold databases
    Fleet,
    /// Start and status of a database that is awake
    Start,
    /// Memory and threads, awake and after sleeping
    Memory,
    /// The peak memory of an import
    Import,
    /// A quiet tenant's commits, beside each way in which another can overload a server
    Neighbours,
    /// The time and memory of a VACUUM and a full rewrite of 2 GB
    Migration,
    /// A migration, a backup and a list of many Cold databases
    Jobs,
    /// Store requests during an outage, and the errors after it
    Outage,
    /// 10,000 databases that are awake, on a store that takes few writes
    Awake,
    /// GC beside writers and after many resets, and a cascade over a long chain
    Upkeep,
    /// Store requests, and the monthly bill
    Cost,
    /// PostgreSQL's wakes, pgbench and herds, beside a bare server. It runs only if named
    Postgres,
    /// PostgreSQL's changes of profile, beside a bare server's restart. It runs only if named
    PostgresHandoff,
    /// Large PostgreSQL databases on a new host, and what a branch of one stores. It runs only if named
    PostgresSize,
}

impl Part {
    pub fn needs_postgres(self) -> bool {
        matches!(self, Self::Postgres | Self::PostgresHandoff | Self::PostgresSize)
    }

    pub async fn measure(self, harness: &Harness, results: &mut Measurements) -> Result<()> {
        match self {
            Self::Wake => wake::small(harness, results).await,
            Self::Large => wake::large(harness, results).await,
            Self::History => wake::after_history(harness, results).await,
            Self::Tail => wake::long_tail(harness, results).await,
            Self::Commit => commit::measure(harness, results).await,
            Self::Read => read::warm(harness, results).await,
            Self::Scan => read::cold_scan(harness, results).await,
            Self::Crowd => herd::one_database(harness, results).await,
            Self::Herd => herd::many_databases(harness, results).await,
            Self::Saturation => saturation::measure(harness, results).await,
            Self::Workers => processes::workers(harness, results).await,
            Self::Handoff => handoff::measure(harness, results).await,
            Self::Fleet => processes::many_cold(harness, results).await,
            Self::Start => read::starts(harness, results).await,
            Self::Memory => memory::awake_and_asleep(harness, results).await,
            Self::Import => memory::import(harness, results).await,
            Self::Neighbours => neighbours::measure(harness, results).await,
            Self::Migration => migration::measure(harness, results).await,
            Self::Jobs => jobs::measure(harness, results).await,
            Self::Outage => outage::measure(harness, results).await,
            Self::Awake => awake::measure(harness, results).await,
            Self::Upkeep => upkeep::measure(harness, results).await,
            Self::Postgres => postgres::measure(harness, results).await,
            Self::PostgresHandoff => postgres_handoff::measure(harness, results).await,
            Self::PostgresSize => postgres_size::measure(harness, results).await,
            Self::Cost => cost::measure(harness, results).await,
        }
    }
}

impl fmt::Display for Part {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.to_possible_value().expect("no part is hidden").get_name())
    }
}
