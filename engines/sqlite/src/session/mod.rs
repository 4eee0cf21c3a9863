//! The writer's half of a session.
//!
//! `endpoint` keeps what sessions leave between requests, `operations` walks through a request, `seat`
//! runs each statement in its transaction, `rows` binds and reads it, and `gate` holds the answer back.
//! `quick` is a short cut for small reads, and `cursor` passes the rows of a large one on as they come.
//! `unused` refuses what a session sets up only to end at once, and `forgotten` what asks after an earlier session.

mod counters;
mod cursor;
mod endpoint;
mod forgotten;
mod gate;
mod operations;
mod quick;
mod rows;
mod seat;
mod unused;

pub(crate) use counters::Counters;
pub(crate) use endpoint::Endpoint;
pub(crate) use gate::Exposure;
pub(crate) use quick::Queries;
