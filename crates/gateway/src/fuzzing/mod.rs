//! Entry points for `tests/fuzz/` and for the property tests. This is no part of the API.
//!
//! Each panics if a property is broken.

use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use dormouse_core::sql::TransactionState;
use dormouse_core::{BranchRef, Error, ErrorCode};

use crate::Limits;
use crate::hrana::{self, Encoding, Plan, StoredSql, protobuf};
use crate::streams::baton::{self, Baton};

/// Both a pipeline and a cursor, with every kind of request, value and condition.
pub const REQUEST: &str = include_str!("hrana_request.json");

/// What is inside a baton.
pub const BATON: &str = include_str!("baton.json");

/// The most memory that an entry point may hold at once, for an input of this length.
pub fn allocation_limit(input_bytes: usize) -> u64 {
    (256 << 10) + 16 * input_bytes as u64
}

/// Small enough that short inputs reach them.
fn limits() -> Limits {
    Limits {
        max_request_bytes: 4096,
        max_statements: 16,
        max_stored_sql: 4,
        max_stored_sql_bytes: 2048,
        ..Limits::default()
    }
}

fn assert_is_a_refusal_in_one_line(error: &Error) {
    assert!(matches!(error.code(), ErrorCode::InvalidArgument | ErrorCode::TooLarge), "{error}");
    assert!(error.message().len() < 500 && !error.message().contains('\n'), "{error}");
}

/// Decodes, plans and answers `body` as a pipeline and as a cursor, and says how many of the two it is.
pub fn hrana_request(body: &[u8]) -> usize {
    let limits = limits();
    let mut accepted = 0;
    hrana::RequestScan::default().feed(body);
    for is_cursor in [false, true] {
        let decode = if is_cursor { hrana::parse_cursor } else { hrana::parse_pipeline };
        let Ok(pipeline) = decode(body, &limits).inspect_err(assert_is_a_refusal_in_one_line) else {
            continue;
        };
        let count = pipeline.requests.len();
        let mut transaction = TransactionState::Lost;
        let mut plan = Plan::new(pipeline.requests, StoredSql::default(), transaction, &limits);
        let operations = std::mem::take(&mut plan.operations);
        let results = hrana::fail_operations(&operations, &mut transaction, &Error::invalid(""));
        let answers = plan.answers(&operations, results);
        assert_eq!(answers.len(), count);
        let encode = if is_cursor { hrana::encode_cursor } else { hrana::encode_pipeline };
        for line in encode(None, answers).collect::<Vec<_>>().concat().split_inclusive(|byte| *byte == b'\n')
        {
            serde_json::from_slice::<serde::de::IgnoredAny>(line).expect("each line of an answer is JSON");
        }
        accepted += 1;
    }
    accepted
}

/// A pipeline in Protobuf: a batch with a condition and two arguments, and a close.
pub const PROTOBUF_REQUEST: &[u8] =
    b"\x12\x20\x1a\x1e\x0a\x1c\x0a\x1a\x0a\x04\x1a\x02\x32\x00\x12\x12\x0a\x01x\
                                      \x1a\x02\x10\x03\x22\x09\x0a\x01a\x12\x04\x22\x02hi\x12\x02\x0a\x00";

/// A WebSocket message in JSON.
pub const MESSAGE: &str = r#"{"type": "request", "request_id": 1, "request": {"type": "open_cursor", "stream_id": 1,
    "cursor_id": 2, "batch": {"steps": [{"stmt": {"sql_id": 3, "args": [{"type": "float", "value": 0.5}]}}]}}}"#;

/// Decodes `input` as each body in Protobuf, and as a WebSocket message in each encoding. Says how many of those it is.
pub fn hrana_message(input: &[u8]) -> usize {
    let limits = limits();
    hrana::RequestScan::new(Encoding::Protobuf).feed(input);
    let bodies =
        [protobuf::parse_pipeline, protobuf::parse_cursor].map(|parse| parse(input, &limits).map(drop));
    let messages =
        [protobuf::parse_message, hrana::parse_message].map(|parse| match parse(input, &limits)? {
            hrana::messages::ClientMessage::Hello(_) => Ok(()),
            hrana::messages::ClientMessage::Request(_, request) => request.map(drop),
        });
    bodies
        .into_iter()
        .chain(messages)
        .filter_map(|it| it.inspect_err(assert_is_a_refusal_in_one_line).ok())
        .count()
}

/// Decodes `input` as a baton, and as the inside of one with a right checksum. Says whether it is the latter.
pub fn baton(input: &[u8]) -> bool {
    let target: BranchRef = "shop".parse().expect("the name is valid");
    let decode = |text: &str| Baton::decode(text, &target).inspect_err(assert_is_a_refusal_in_one_line).ok();
    decode(&String::from_utf8_lossy(input));
    let sealed = URL_SAFE_NO_PAD.encode([input, &baton::checksum(input, &target)].concat());
    let Some(Baton { baton_id, state }) = decode(&sealed) else { return false };
    let written = Baton::encode(baton_id, &state, &target);
    // With its fields' names written out, a baton at the limit can pass it.
    if written.len() <= baton::MAX_BYTES {
        let again = decode(&written).expect("what we wrote can be read");
        assert_eq!(Baton::encode(again.baton_id, &again.state, &target), written);
    }
    true
}
