//! A deterministic simulation of Dormouse: real controllers on one simulated store, on a virtual clock.
//!
//! A seed fixes the whole run. Start at [`run`]; `docs/internals/simulation.md` is the manual.
//!
//! | module | job |
//! |---|---|
//! | `plan`, `rng` | turn a seed into settings and a mix of work and faults |
//! | `scheduler` | steps each host in time order |
//! | `world` | all that the hosts share |
//! | `host` | one process's runtime, and a controller's main task |
//! | `gateway` | a gateway's main task |
//! | `worker` | spawns workers, which are hosts too, for the real launcher |
//! | `launcher` | watches a controller's launcher, and counts its warms |
//! | `bucket`, `store_client` | the simulated store, and a host's connection to it |
//! | `connections`, `network` | the simulated network, and a host's sockets on it |
//! | `faults` | decides what goes wrong with each request and host |
//! | `handoffs` | crashes a party to a handoff at one of its steps |
//! | `workload`, `ops` | choose operations, and perform them |
//! | `engine`, `client` | a key-value engine, and its commits and reads |
//! | `oracle` | judges all that lands in the store or is told to a client |
//! | `audit` | the end of a run, once faults have stopped |
//! | `trace`, `coverage` | say what happened |
//! | `panics`, `warnings` | collect what background tasks report |

mod audit;
mod backup;
mod bucket;
mod client;
mod connections;
mod coverage;
mod engine;
mod faults;
mod gateway;
mod handoffs;
mod host;
mod kills;
mod launcher;
mod network;
mod ops;
mod oracle;
mod panics;
mod plan;
mod rng;
mod scheduler;
mod store_client;
mod trace;
mod warnings;
mod worker;
mod workload;
mod world;

pub use coverage::Coverage;
pub use scheduler::{Outcome, replay, replay_command, run};

/// How many seeds CI runs. They must hit every fault and rare path, and catch every mutant.
pub const CI_SEEDS: u64 = 3000;
