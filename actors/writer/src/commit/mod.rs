//! The way of a commit: from an engine into the log, and from there into layers.
//!
//! An engine stages a commit in `blocks`. The `committer` appends what is staged to the log, in groups that
//! `batching` keeps large. The `flusher` turns the log into layers, and the `compactor` merges those.

mod batching;
mod blocks;
pub(crate) mod committer;
pub(crate) mod compactor;
pub(crate) mod flusher;

pub use blocks::Blocks;
