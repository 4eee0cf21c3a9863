//! SQL values as JSON.

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use dormouse_core::sql::Value;
use serde::ser::{Error as _, SerializeMap};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::value::RawValue;

use super::chunks::Placeholder;
use super::long_row::is_long;
use crate::errors::excerpt;

/// A value that a client sent.
pub(super) struct Argument(pub Value);

impl<'de> Deserialize<'de> for Argument {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Fields::deserialize(deserializer)?.try_into().map_err(serde::de::Error::custom)
    }
}

#[derive(Deserialize)]
#[serde(expecting = "a value such as {\"type\": \"integer\", \"value\": \"1\"}")]
struct Fields<'a> {
    r#type: Type,
    /// Raw, because serde_json would round some floats and refuse infinity.
    #[serde(borrow)]
    value: Option<&'a RawValue>,
    base64: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Type {
    Null,
    Integer,
    Float,
    Text,
    Blob,
}

impl<'a> TryFrom<Fields<'a>> for Argument {
    type Error = String;

    fn try_from(fields: Fields<'a>) -> Result<Self, String> {
        let raw = fields.value.map_or("null", RawValue::get);
        let refuse = |rule: &str| format!("{rule}, not {}", excerpt(raw).replace(['\r', '\n'], " "));
        let value = match fields.r#type {
            Type::Null => Value::Null,
            Type::Integer => Value::Integer(raw.trim_matches('"').parse().map_err(|_| {
                refuse("an integer's \"value\" must be a string of digits that fits in 64 bits")
            })?),
            Type::Float => Value::Real(
                raw.parse()
                    .map_err(|_| refuse("a float's \"value\" must be a number (1e999 for infinity)"))?,
            ),
            Type::Text => Value::Text(
                serde_json::from_str(raw)
                    .map_err(|_| refuse("a text's \"value\" must be a string of Unicode"))?,
            ),
            Type::Blob => Value::Blob(
                fields
                    .base64
                    .and_then(|text| STANDARD_NO_PAD.decode(text.trim_end_matches('=')).ok())
                    .ok_or("a blob needs \"base64\", in the standard alphabet")?,
            ),
        };
        Ok(Self(value))
    }
}

/// A value to send.
pub(super) struct Cell<'a>(pub &'a Value);

impl Serialize for Cell<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        fn tagged<S: Serializer>(
            to: S,
            kind: &str,
            key: &str,
            value: impl Serialize,
        ) -> Result<S::Ok, S::Error> {
            let mut map = to.serialize_map(Some(2))?;
            map.serialize_entry("type", kind)?;
            map.serialize_entry(key, &value)?;
            map.end()
        }
        match self.0 {
            Value::Integer(value) => tagged(serializer, "integer", "value", format_args!("{value}")),
            Value::Real(value) if value.is_finite() => tagged(serializer, "float", "value", value),
            // JSON has no infinity, but a number that overflows is read as one.
            Value::Real(value) if value.is_infinite() => {
                let text = if *value > 0.0 { "1e999" } else { "-1e999" };
                let number = RawValue::from_string(text.to_owned()).map_err(S::Error::custom)?;
                tagged(serializer, "float", "value", number)
            }
            // SQLite too turns NaN into NULL.
            Value::Null | Value::Real(_) => serializer.collect_map([("type", "null")]),
            Value::Text(_) if is_long(self.0) => tagged(serializer, "text", "value", Placeholder),
            Value::Blob(_) if is_long(self.0) => tagged(serializer, "blob", "base64", Placeholder),
            Value::Text(value) => tagged(serializer, "text", "value", value),
            // With no padding, as libSQL's server sends it. Its Go client reads a padded blob as NULL.
            Value::Blob(value) => tagged(serializer, "blob", "base64", STANDARD_NO_PAD.encode(value)),
        }
    }
}
