//! From a request of Neon's driver to a login, and to the messages that run its queries.

use std::borrow::Cow;

use axum::http::HeaderMap;
use dormouse_core::postgres::frame;
use dormouse_core::{Error, ErrorCode, Result};
use percent_encoding::percent_decode_str;
use serde::Deserialize;
use serde_json::value::RawValue;
use url::Url;

use crate::excerpt;

pub(super) const SYNC: [u8; 5] = [b'S', 0, 0, 0, 4];
const MAX_CONNECTION_STRING_BYTES: usize = 4096;

/// It has no `Debug`.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Credentials {
    pub parameters: Vec<(String, String)>,
    pub password: String,
}

impl Credentials {
    pub fn of(headers: &HeaderMap) -> Result<Self> {
        let text = header(headers, "neon-connection-string")
            .filter(|text| text.len() <= MAX_CONNECTION_STRING_BYTES);
        let url =
            text.and_then(|text| Url::parse(text).ok()).filter(|url| url.scheme().starts_with("postgres"));
        let url =
            url.ok_or_else(|| Error::invalid("send the branch's postgres:// URL as Neon-Connection-String"))?;
        let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let mut parameters = vec![
            ("user".to_owned(), decode(url.username())),
            ("database".to_owned(), decode(url.path().trim_start_matches('/'))),
            ("client_encoding".to_owned(), "UTF8".to_owned()),
        ];
        let passed_on =
            url.query_pairs().filter(|(name, _)| matches!(&**name, "application_name" | "options"));
        parameters.extend(passed_on.map(|(name, value)| (name.into_owned(), value.into_owned())));
        // It would end its parameter, and the rest would be parameters that only the gateway may set.
        if parameters.iter().any(|(_, value)| value.contains('\0')) {
            return Err(Error::invalid("the connection string has a NUL character in it; remove that"));
        }
        Ok(Self { parameters, password: decode(url.password().unwrap_or_default()) })
    }
}

/// What a request asks for, in PostgreSQL's protocol.
pub(super) struct Queries {
    /// They end with a Sync.
    pub messages: Vec<u8>,
    /// The messages begin a transaction, and leave it open.
    pub is_batch: bool,
}

#[derive(Deserialize)]
#[serde(expecting = "an object with \"query\" or \"queries\"")]
struct Body<'a> {
    query: Option<String>,
    #[serde(borrow)]
    params: Option<Vec<&'a RawValue>>,
    queries: Option<Vec<Query<'a>>>,
}

#[derive(Deserialize)]
#[serde(expecting = "an object with \"query\"")]
struct Query<'a> {
    query: String,
    #[serde(borrow)]
    params: Option<Vec<&'a RawValue>>,
}

impl Queries {
    pub fn parse(headers: &HeaderMap, body: &[u8], max_statements: usize) -> Result<Self> {
        if ["neon-raw-text-output", "neon-array-mode"]
            .iter()
            .any(|name| header(headers, name) != Some("true"))
        {
            return Err(Error::invalid(
                "set Neon-Raw-Text-Output and Neon-Array-Mode to true, as Neon's driver does",
            ));
        }
        let body: Body<'_> = serde_json::from_slice(body).map_err(|cause| {
            Error::invalid(format!("the body is not a query in JSON: {}", excerpt(&cause.to_string())))
        })?;
        let (queries, is_batch) = match body {
            Body { query: Some(query), params, queries: None } => (vec![Query { query, params }], false),
            Body { query: None, queries: Some(queries), .. } => (queries, true),
            _ => return Err(Error::invalid("give exactly one of \"query\" and \"queries\"")),
        };
        if queries.len() > max_statements {
            let message = format!("a batch may have {max_statements} queries; send them in parts");
            return Err(Error::new(ErrorCode::TooLarge, message));
        }
        let mut messages = Vec::new();
        if is_batch {
            Query { query: begin(headers)?, params: None }.write(&mut messages)?;
        }
        queries.iter().try_for_each(|query| query.write(&mut messages))?;
        messages.extend(SYNC);
        Ok(Self { messages, is_batch })
    }
}

impl Query<'_> {
    /// Parse, Bind, Describe and Execute, with every value as text.
    fn write(&self, messages: &mut Vec<u8>) -> Result<()> {
        if self.query.contains('\0') {
            return Err(Error::invalid("the SQL has a NUL character in it; remove that"));
        }
        let params = self.params.as_deref().unwrap_or_default();
        let count = u16::try_from(params.len()).map_err(|_| {
            Error::new(ErrorCode::TooLarge, "a query may have 65535 parameters; pass an array")
        })?;
        let mut values = count.to_be_bytes().to_vec();
        for param in params {
            let text = as_text(param)?;
            values.extend(text.as_ref().map_or(-1, |text| text.len() as i32).to_be_bytes());
            values.extend(text.unwrap_or_default().as_bytes());
        }
        messages.extend(frame(b'P', &[&[0], self.query.as_bytes(), &[0; 3]]));
        messages.extend(frame(b'B', &[&[0; 4], &values, &[0; 2]]));
        messages.extend(frame(b'D', &[b"P\0"]));
        messages.extend(frame(b'E', &[&[0; 5]]));
        Ok(())
    }
}

/// A string's content, or the JSON of anything else. None for null.
fn as_text(param: &RawValue) -> Result<Option<Cow<'_, str>>> {
    match param.get() {
        "null" => Ok(None),
        quoted if quoted.starts_with('"') => serde_json::from_str::<String>(quoted)
            .map(|text| Some(text.into()))
            .map_err(|_| Error::invalid("a parameter has half of a surrogate pair; send valid Unicode")),
        json => Ok(Some(json.into())),
    }
}

fn begin(headers: &HeaderMap) -> Result<String> {
    const MODES: [(&str, &[(&str, &str)]); 3] = [
        (
            "Neon-Batch-Isolation-Level",
            &[
                ("ReadUncommitted", "ISOLATION LEVEL READ UNCOMMITTED"),
                ("ReadCommitted", "ISOLATION LEVEL READ COMMITTED"),
                ("RepeatableRead", "ISOLATION LEVEL REPEATABLE READ"),
                ("Serializable", "ISOLATION LEVEL SERIALIZABLE"),
            ],
        ),
        // With false the session's default holds, as at Neon.
        ("Neon-Batch-Read-Only", &[("true", "READ ONLY"), ("false", "")]),
        ("Neon-Batch-Deferrable", &[("true", "DEFERRABLE"), ("false", "")]),
    ];
    let mut words = vec!["BEGIN"];
    for (name, choices) in MODES {
        let Some(given) = header(headers, name) else { continue };
        let (_, mode) = choices.iter().find(|(choice, _)| *choice == given).ok_or_else(|| {
            let choices = Vec::from_iter(choices.iter().map(|(choice, _)| *choice)).join(", ");
            Error::invalid(format!("{name} must be one of {choices}"))
        })?;
        words.push(mode);
    }
    Ok(words.join(" "))
}

fn header<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name).map(|value| value.to_str().unwrap_or("?"))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn headers(pairs: &[(&'static str, &str)]) -> HeaderMap {
        pairs.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect()
    }

    #[test]
    fn a_connection_string_sets_no_parameter_of_the_gateway() {
        let of = |url| Credentials::of(&headers(&[("neon-connection-string", url)]));
        let plain = of("postgres://a%40b:p%3A@h/app?dormouse.read_only=off&sslmode=require").unwrap();
        assert_eq!((plain.parameters.len(), &*plain.parameters[0].1, &*plain.password), (3, "a@b", "p:"));
        assert!(of("postgres://a:p@h/app?application_name=x%00dormouse_role%00dormouse").is_err());
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(5432),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn any_query_is_exactly_its_five_messages(query: String, params: Vec<Option<String>>) {
            let headers = headers(&[("neon-raw-text-output", "true"), ("neon-array-mode", "true")]);
            let body = serde_json::json!({"query": query, "params": params}).to_string();
            let messages = Queries::parse(&headers, body.as_bytes(), 1).unwrap().messages;
            let (mut rest, mut tags) = (&messages[..], Vec::new());
            while let [tag, a, b, c, d, ..] = *rest {
                tags.push(tag);
                rest = &rest[1 + u32::from_be_bytes([a, b, c, d]) as usize..];
            }
            prop_assert_eq!(tags, b"PBDES");
        }
    }
}
