//! The engine, on real writers.

mod client;
mod dumps;
mod durability;
mod fixture;
mod lending;
mod migrations;
mod model;
mod pages;
mod quick;
mod safety;
mod scripts;
mod sessions;
mod statements;
mod transactions;
mod transfer;
