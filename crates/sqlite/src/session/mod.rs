//! The writer's half of a session.
//!
//! | module | job |
//! |---|---|
//! | `endpoint` | takes requests, and keeps what sessions leave between them |
//! | `operations` | walks through one request |
//! | `executor` | runs each statement in its transaction, with the write lock if it needs that |
//! | `rows` | binds one statement's arguments, and reads its rows |
//! | `gather` | copies those rows out of SQLite, within their limits |
//! | `messages` | bounds the error messages of one request |
//! | `shortage` | waits for the memory or the seat that a statement lacked |
//! | `reply_gate` | holds an answer back until all that it shows is durable |
//! | `inline_read` | runs a small read on the caller's thread |
//! | `cursor` | passes the rows of a large read on as they come |
//! | `counters` | carries `last_insert_rowid()` and `changes()` from one connection to the next |
//! | `stale_counters` | refuses a request that asks for those counters of an earlier session |
//! | `discarded_setup` | refuses what a session sets up only to end at once |

mod counters;
mod cursor;
mod discarded_setup;
mod endpoint;
mod executor;
mod gather;
mod inline_read;
mod messages;
mod operations;
mod reply_gate;
mod rows;
mod shortage;
mod stale_counters;

pub(crate) use counters::Counters;
pub(crate) use cursor::PauseLimits;
pub(crate) use endpoint::Endpoint;
pub(crate) use inline_read::RecentQueries;
pub(crate) use reply_gate::CommitDependencies;
