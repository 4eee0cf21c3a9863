//! Properties of the decoders, over seeded random input.

use dormouse_core::sql::Value;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;

use super::value::{Argument, Cell};
use crate::fuzzing::{self, BATON, MESSAGE, PROTOBUF_REQUEST, REQUEST as SAMPLE};

const JUNK: &[&str] =
    &["null", "-1", "1e999", "99999999999999999999", "\"\"", "\"\\ud800\"", "\"a\\nb\"", "[\n]", "{}"];

/// Runs an entry point within its allocation limit.
fn bounded<T: Default>(entry_point: fn(&[u8]) -> T, input: &[u8]) -> T {
    let mut result = T::default();
    let held = allocation_counter::measure(|| result = entry_point(input)).bytes_max;
    assert!(held <= fuzzing::allocation_limit(input.len()), "{} bytes took {held}", input.len());
    result
}

fn decode(body: &[u8]) -> usize {
    bounded(fuzzing::hrana_request, body)
}

fn damaged(sample: &'static (impl AsRef<[u8]> + Sync + ?Sized)) -> impl Strategy<Value = Vec<u8>> {
    prop::collection::vec(any::<(Index, Option<u8>)>(), 1..4).prop_map(move |edits| {
        let mut bytes = sample.as_ref().to_vec();
        for (at, byte) in edits {
            let at = at.index(bytes.len());
            bytes.splice(at..=at, byte);
        }
        bytes
    })
}

#[test]
fn the_samples_are_valid() {
    assert!(fuzzing::baton(BATON.as_bytes()));
    assert_eq!(decode(SAMPLE.as_bytes()), 2);
    assert_eq!(fuzzing::hrana_message(MESSAGE.as_bytes()), 1);
    let pipeline = super::protobuf::parse_pipeline(PROTOBUF_REQUEST, &crate::Limits::default()).unwrap();
    let parsed = format!("{:?}", pipeline.requests);
    assert!(parsed.contains(r#"args: [Integer(-2)], named_args: [("a", Text("hi"))]"#), "{parsed}");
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
    fn a_damaged_message_is_read_or_refused_in_bounded_memory(
        input in prop_oneof![damaged(PROTOBUF_REQUEST), damaged(MESSAGE), any::<Vec<u8>>()],
    ) {
        bounded(fuzzing::hrana_message, &input);
    }

    #[test]
    fn random_bytes_are_refused(bytes: Vec<u8>) {
        prop_assert_eq!(decode(&bytes), 0);
        prop_assert!(!bounded(fuzzing::baton, &bytes));
    }

    #[test]
    fn a_body_with_damaged_bytes_is_decoded_or_refused_in_one_line(body in damaged(SAMPLE)) {
        decode(&body);
    }

    #[test]
    fn a_damaged_baton_with_a_right_checksum_comes_back_exactly_or_is_refused(inside in damaged(BATON)) {
        bounded(fuzzing::baton, &inside);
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

#[test]
fn a_body_with_too_many_statements_is_refused_before_they_take_memory() {
    let many = |item: &str| vec![item; 40_000].join(",");
    let requests = many(r#"{"type":"close"}"#);
    let steps = many(r#"{"stmt":{}}"#);
    for body in [
        format!(r#"{{"requests":[{requests}]}}"#),
        format!(r#"{{"requests":[{requests}"#),
        format!(r#"[null,[{requests}]]"#),
        format!(r#"{{"batch":{{"steps":[{steps}]}}}}"#),
        format!(r#"{{"requests":[{{"type":"batch","batch":{{"steps":[{steps}]}}}}]}}"#),
    ] {
        let held =
            allocation_counter::measure(|| assert_eq!(fuzzing::hrana_request(body.as_bytes()), 0)).bytes_max;
        assert!(held < body.len() as u64, "{} bytes took {held}", body.len());
    }
}
