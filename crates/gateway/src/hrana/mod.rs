//! Hrana's encodings. All of this is pure: bytes in, messages out, and back.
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
//! | `value` | SQL values as JSON, in both directions |
//! | `messages` | the messages of a WebSocket |
//! | `parse_message`, `encode_message` | those as JSON |
//! | `protobuf` | requests, answers and messages as Protobuf |

mod chunks;
mod encode_message;
mod encode_response;
mod failed_request;
mod item_limit;
mod long_row;
pub(crate) mod messages;
mod parse_message;
mod parse_request;
mod plan;
#[cfg(test)]
mod property_tests;
pub(crate) mod protobuf;
mod scan_request;
mod value;

pub(crate) use chunks::{CHUNK_BYTES, Chunks};
pub(crate) use encode_message::encode_message;
pub(crate) use encode_response::{encode_cursor, encode_pipeline, encode_version_1, error_code};
pub(crate) use failed_request::fail_operations;
pub(crate) use parse_message::parse_message;
pub(crate) use parse_request::{Pipeline, Request, Sql, parse_cursor, parse_pipeline, parse_version_1};
pub(crate) use plan::{Answer, Plan, Reply, StoredSql};
pub(crate) use scan_request::RequestScan;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Encoding {
    Json,
    Protobuf,
}

/// An answer, a piece at a time.
pub(crate) type Pieces = Box<dyn Iterator<Item = Vec<u8>> + Send>;
