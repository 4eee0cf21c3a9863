//! A branch's recent idle periods. The writer chooses an adaptive idle timeout from them.

use dormouse_core::Timestamp;
use serde::{Deserialize, Serialize};

/// A branch's recent gaps between uses. They are kept in its record, so they span its sleeps.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct IdleHistory {
    /// When it was last in use.
    pub last_used: Option<Timestamp>,
    /// The gaps, oldest first.
    pub recent_ms: Vec<u64>,
}
