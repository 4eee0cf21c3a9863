//! The engine, on real writers.

mod client;
mod durability;
mod fixture;
mod lending;
mod model;
mod pages;
mod quick;
mod safety;
mod scripts;
mod sessions;
mod statements;
mod transactions;
mod transfer;
