//! The way of a commit: from an engine into the log, and from there into layers.
//!
//! An engine stages a commit in `blocks`. The `committer` appends what is staged to the log, in groups that
//! `batching` keeps large. The `flusher` turns the log into layers, and the `compactor` merges those. A `large` commit
//! is a layer from the start.

mod batching;
mod blocks;
pub(crate) mod committer;
pub(crate) mod compactor;
pub(crate) mod flusher;
mod large;

pub use blocks::Blocks;
pub use large::{LargeCommit, UploadedCommit};
