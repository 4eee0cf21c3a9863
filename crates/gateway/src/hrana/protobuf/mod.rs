//! Hrana in Protobuf. The numbers of the fields are those of the schema in Hrana 3's specification.
//!
//! No code is generated from that schema: a request must be counted against its limits while it is read.
//!
//! | module | job |
//! |---|---|
//! | `wire` | a message's fields, in both directions |
//! | `parse` | from bytes to requests |
//! | `encode` | from answers to bytes |
//! | `scan` | finds the baton in a body that cannot be parsed |

mod encode;
mod parse;
mod scan;
mod wire;

pub(crate) use encode::{encode_cursor, encode_message, encode_pipeline};
pub(crate) use parse::{memory_for, parse_cursor, parse_message, parse_pipeline};
pub(super) use scan::Scanner;
