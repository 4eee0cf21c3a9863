//! The gateway, over real writers and the real SQLite engine.

mod fixture;
mod guard;
mod limits;
mod pipelines;
mod port;
mod routes;
mod streams;
mod transactions;
