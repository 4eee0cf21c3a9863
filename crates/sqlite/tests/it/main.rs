//! The engine, on real writers.

mod client;
mod dumps;
mod durability;
mod fixture;
mod functions;
mod inline_read;
mod migrations;
mod model;
mod pages;
mod raw_connection;
mod safety;
mod scripts;
mod sessions;
mod statements;
mod transactions;
mod transfer;
