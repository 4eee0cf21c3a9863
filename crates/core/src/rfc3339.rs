//! Times as the control API has them, for `#[serde(with)]`. Records keep milliseconds.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::Timestamp;

/// Writes a time.
pub fn serialize<S: Serializer>(time: &Timestamp, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(time)
}

/// Reads one.
pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Timestamp, D::Error> {
    humantime::parse_rfc3339(&String::deserialize(deserializer)?)
        .map(Timestamp::from)
        .map_err(serde::de::Error::custom)
}

/// The same for a time that may be null.
pub mod option {
    use super::*;

    #[derive(Serialize, Deserialize)]
    struct Spelled(#[serde(with = "super")] Timestamp);

    /// Writes a time or null.
    pub fn serialize<S: Serializer>(time: &Option<Timestamp>, serializer: S) -> Result<S::Ok, S::Error> {
        time.map(Spelled).serialize(serializer)
    }

    /// Reads either.
    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Timestamp>, D::Error> {
        Ok(Option::<Spelled>::deserialize(deserializer)?.map(|time| time.0))
    }
}
