//! The database record, which says that a database exists and which engine reads it.

use dormouse_core::Id;
use serde::{Deserialize, Serialize};

use crate::record::{Deletion, Document, Unknown};

/// One database. Its `main` branch is written first, and this follows.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DatabaseRecord {
    /// Tells it from a later database of the same name.
    pub id: Id,
    /// The kind of engine that reads it.
    pub engine: String,
    /// That engine's major version, if it was known when the database was made.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub engine_version: Option<u32>,
    /// A delete has begun, and anyone may finish it.
    pub deleting: bool,
    /// Set with `deleting`, if its branches are to be kept for an undelete.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) deletion: Option<Deletion>,
    #[serde(flatten)]
    pub(crate) unknown: Unknown,
}

impl Document for DatabaseRecord {}
