//! Properties of the decoders, over seeded random input.

use dormouse_wire::ErrorCode;
use dormouse_wire::sql::{TransactionState, Value};
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;

use super::value::{Argument, Cell};
use super::{Plan, StoredSql, decode_cursor, decode_pipeline};
use crate::Limits;
use crate::baton::Baton;

/// Both a pipeline and a cursor, with every kind of request, value and condition.
const SAMPLE: &str = r#"{"baton":null,"requests":[{"type":"store_sql","sql_id":1,"sql":"SELECT ?"},
{"type":"execute","stmt":{"sql_id":1,"args":[{"type":"integer","value":"-1"},{"type":"float","value":1.5},
{"type":"text","value":"é\n"},{"type":"blob","base64":"AA=="}],"named_args":[{"name":"a","value":{"type":"null"}}]}},
{"type":"sequence","sql":""},{"type":"describe","sql_id":1},{"type":"close_sql","sql_id":1},
{"type":"get_autocommit"},{"type":"close"}],"batch":{"steps":[{"stmt":{"sql":"x","want_rows":false}},
{"stmt":{"sql":"y"},"condition":{"type":"and","conds":[{"type":"ok","step":0},{"type":"not","cond":
{"type":"or","conds":[{"type":"error","step":0},{"type":"is_autocommit"}]}}]}}]}}"#;

const JUNK: &[&str] =
    &["null", "-1", "1e999", "99999999999999999999", "\"\"", "\"\\ud800\"", "\"a\\nb\"", "[\n]", "{}"];

/// Decodes `body` every way, and says how many of the two bodies it is.
fn decode(body: &[u8]) -> usize {
    let limits = Limits::default();
    let mut accepted = 0;
    for decoded in [decode_pipeline(body, &limits), decode_cursor(body, &limits)] {
        match decoded {
            Ok(pipeline) => {
                let count = pipeline.requests.len();
                let plan =
                    Plan::new(pipeline.requests, StoredSql::default(), TransactionState::None, &limits);
                let results =
                    plan.operations.iter().map(|_| Err(dormouse_wire::Error::invalid(""))).collect();
                assert_eq!(plan.answers(results).len(), count);
                accepted += 1;
            }
            Err(error) => {
                assert!(matches!(error.code(), ErrorCode::InvalidArgument | ErrorCode::TooLarge));
                assert!(error.message().len() < 500 && !error.message().contains('\n'), "{error}");
            }
        }
    }
    accepted
}

#[test]
fn the_sample_is_valid() {
    assert_eq!(decode(SAMPLE.as_bytes()), 2);
}

fn value() -> impl Strategy<Value = Value> {
    prop_oneof![
        Just(Value::Null),
        any::<i64>().prop_map(Value::Integer),
        (prop::num::f64::ANY).prop_filter("SQL has no NaN", |x| !x.is_nan()).prop_map(Value::Real),
        prop::collection::vec(any::<char>(), 0..20).prop_map(|text| Value::Text(text.into_iter().collect())),
        any::<Vec<u8>>().prop_map(Value::Blob),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        rng_seed: RngSeed::Fixed(7071),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn random_bytes_are_refused(bytes: Vec<u8>) {
        prop_assert_eq!(decode(&bytes), 0);
        prop_assert!(Baton::decode(&String::from_utf8_lossy(&bytes), &"shop".parse().unwrap()).is_err());
    }

    #[test]
    fn a_body_with_damaged_bytes_is_decoded_or_refused_in_one_line(
        edits in prop::collection::vec(any::<(Index, Option<u8>)>(), 1..4),
    ) {
        let mut body = SAMPLE.as_bytes().to_vec();
        for (at, byte) in edits {
            let at = at.index(body.len());
            body.splice(at..=at, byte);
        }
        decode(&body);
    }

    #[test]
    fn a_body_with_a_wrong_field_is_decoded_or_refused_in_one_line(at: Index, junk in prop::sample::select(JUNK)) {
        let colons: Vec<usize> = SAMPLE.match_indices(':').map(|(at, _)| at).collect();
        let (before, after) = SAMPLE.split_at(*at.get(&colons));
        decode(format!("{before}:{junk},\"unknown\"{after}").as_bytes());
    }

    #[test]
    fn a_value_comes_back_exactly(value in value()) {
        let json = serde_json::to_string(&Cell(&value)).unwrap();
        prop_assert_eq!(serde_json::from_str::<Argument>(&json).unwrap().0, value);
    }
}
