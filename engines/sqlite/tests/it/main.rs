//! The engine, on real writers.

mod fixture;
mod statements;
