//! Hrana's JSON. All of this is pure: bytes in, messages out, and back.

mod budget;
mod chunks;
mod decode;
mod encode;
mod outline;
mod plan;
#[cfg(test)]
mod properties;
mod unanswered;
mod value;

pub(crate) use chunks::Chunks;
pub(crate) use decode::{Pipeline, Request, decode_cursor, decode_pipeline};
pub(crate) use encode::{encode_cursor, encode_pipeline};
pub(crate) use outline::Outline;
pub(crate) use plan::{Answer, Plan, Reply, StoredSql};
pub(crate) use unanswered::unanswered;
