//! A deterministic simulation of Dormouse: real controllers on one simulated store, on a virtual clock.
//!
//! A seed fixes the whole run. Start at [`run`]; `docs/simulation.md` is the manual.
//!
//! - `plan` turns a seed into settings and a mix of work and faults.
//! - `scheduler` steps each `host` in time order. They share the `world`.
//! - `link` is a host's connection to the `bucket`, and `faults` decides what becomes of each request.
//! - `network` is its way to other hosts, over the `wires`. A `worker` and a `gateway` are hosts too.
//! - `workload` chooses operations and `ops` performs them, as a `client` of the key-value `engine`.
//! - `oracle` judges all that lands in the store or is told to a client, and `launcher` counts warms.
//! - `audit` is the end of a run, once faults have stopped.
//! - `trace` and `coverage` say what happened, with the `panics` and `warnings` of background tasks.

mod audit;
mod bucket;
mod client;
mod coverage;
mod dice;
mod engine;
mod faults;
mod gateway;
mod handoffs;
mod host;
mod launcher;
mod link;
mod network;
mod ops;
mod oracle;
mod panics;
mod plan;
mod scheduler;
mod trace;
mod warnings;
mod wires;
mod worker;
mod workload;
mod world;

pub use coverage::Coverage;
pub use scheduler::{Outcome, replay, replay_command, run};

/// How many seeds CI runs. They must hit every fault and rare path, and catch every mutant.
pub const CI_SEEDS: u64 = 3000;
