//! Hrana's JSON. All of this is pure: bytes in, messages out, and back.
//!
//! | module | job |
//! |---|---|
//! | `parse_request` | from a request's body to a [`Pipeline`] |
//! | `item_limit` | bounds the requests and steps of a body while it is parsed |
//! | `scan_request` | finds the baton in a body that cannot be parsed |
//! | `plan` | splits a pipeline between the gateway and the writer |
//! | `failed_request` | the results of a request that no writer answered |
//! | `encode_response` | from answers to a response's body |
//! | `chunks` | writes that body's rows a piece at a time |
//! | `long_row` | does the same for one row's long values |
//! | `value` | SQL values, in both directions |

mod chunks;
mod encode_response;
mod failed_request;
mod item_limit;
mod long_row;
mod parse_request;
mod plan;
#[cfg(test)]
mod property_tests;
mod scan_request;
mod value;

pub(crate) use chunks::Chunks;
pub(crate) use encode_response::{encode_cursor, encode_pipeline};
pub(crate) use failed_request::fail_operations;
pub(crate) use parse_request::{Pipeline, Request, parse_cursor, parse_pipeline};
pub(crate) use plan::{Answer, Plan, Reply, StoredSql};
pub(crate) use scan_request::RequestScan;
