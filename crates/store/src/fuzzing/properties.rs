//! The entry points over seeded input, and over what they once found.

use proptest::prelude::*;
use proptest::test_runner::{RngSeed, TestRunner};

use super::*;
use crate::io::paths;
use crate::timeline::log::entry;
use crate::timeline::{Commit, MAX_BLOCK_BYTES, PinName};

/// Runs `entry_point` within its allocation limit, on inputs of which it must take some and refuse some.
fn survives(entry_point: fn(&[u8]) -> bool, cases: u32) {
    let config = ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(4),
        failure_persistence: None,
        ..Default::default()
    };
    let taken = std::cell::Cell::new(0);
    let _ = Sample::get();
    let run = TestRunner::new(config).run(&prop::collection::vec(any::<u8>(), 4..12), |input| {
        let used = allocation_counter::measure(|| taken.set(taken.get() + u32::from(entry_point(&input))));
        prop_assert!(used.bytes_max <= allocation_limit(input.len()), "it held {} bytes", used.bytes_max);
        Ok(())
    });
    run.unwrap();
    assert!((cases / 20..cases).contains(&taken.get()), "it took {} of {cases}", taken.get());
}

/// Whether every use succeeds after `edit` to the document at `key`.
fn sound_with(key: &str, edit: impl FnOnce(&mut Value)) -> bool {
    let (key, bytes) = Sample::get().objects(key).next().unwrap();
    let mut json = serde_json::from_slice(bytes).unwrap();
    edit(&mut json);
    Sample::get().use_with(vec![(key.clone(), sealed(json))])
}

#[test]
fn every_use_of_the_sample_succeeds() {
    assert!(Sample::get().use_with(Vec::new()));
    assert!(sound_with("records/branches/db/main", |_| {}));
    assert!(log_entry(&[]) && layer(&[]) && layer(&[0, 0, 1]) && record(&[]));
}

#[test]
fn an_edited_log_entry_is_used_or_refused() {
    survives(log_entry, 150);
}

#[test]
fn an_edited_record_or_pin_is_used_or_refused() {
    survives(record, 80);
}

#[test]
fn an_edited_name_is_ours_to_the_letter_or_is_left_alone() {
    survives(object_name, 100);
}

#[test]
fn an_entry_at_a_position_that_no_log_reaches_is_left_alone() {
    let (key, bytes) = Sample::get().objects("/log/").last().unwrap();
    let (home, _) = paths::parse_data(key).unwrap();
    assert!(Sample::get().use_with(vec![(home.entry(&db(), u64::MAX - 1), bytes.clone())]));
}

#[test]
fn an_edited_layer_is_used_or_refused() {
    survives(layer, 200);
}

#[test]
fn an_edited_hot_set_is_used_or_refused() {
    survives(hot_set, 100);
}

#[test]
fn a_layer_that_is_listed_twice_fails_a_merge() {
    assert!(!sound_with("records/branches/db/main", |json| {
        let layers = json["content"]["manifest"]["layers"].as_array_mut().unwrap();
        layers.push(layers[0].clone());
    }));
}

#[test]
fn layers_that_are_listed_out_of_order_fail_a_merge() {
    assert!(!sound_with("records/branches/db/main", |json| {
        json["content"]["manifest"]["layers"].as_array_mut().unwrap().reverse();
    }));
}

#[test]
fn no_number_in_a_record_or_a_pin_overflows() {
    let sample = Sample::get();
    for (key, bytes) in
        sample.objects("records/branches/db/main").chain(sample.objects("pins/db/child").take(1))
    {
        let sound: Value = serde_json::from_slice(bytes).unwrap();
        for place in edits::pointers(&sound).iter().filter(|place| sound.pointer(place).unwrap().is_u64()) {
            let mut json = sound.clone();
            *json.pointer_mut(place).unwrap() = u64::MAX.into();
            let readable = use_document(key, json);
            let counts = ["/revision", "/epoch", "/floor", "/logged", "/renewals", "/size", "/flushed/lsn"];
            // A branch can do without its hot set, so that size is checked only when the set is fetched.
            let is_count = counts.iter().any(|name| place.ends_with(name)) && !place.contains("/hot/");
            assert!(!(readable && is_count), "{key}: {place}");
        }
    }
}

#[test]
fn a_pin_that_names_its_own_timeline_as_the_former_one_is_damage() {
    let middle =
        Sample::get().objects("pins/db/main").map(|(key, _)| PinName::parse(key).unwrap()).max().unwrap();
    assert!(!sound_with(middle.key(&db()).as_ref(), |json| {
        let history = &mut json["content"]["former"]["history"];
        history["timeline"] = serde_json::to_value(middle.child().unwrap().timeline).unwrap();
        history["source"] = serde_json::to_value(&middle.under).unwrap();
    }));
}

#[test]
fn a_delete_does_not_wait_for_ever_behind_another_that_claims_an_endless_lease() {
    assert!(!sound_with("records/branches/db/main", |json| {
        let lease = &mut json["content"]["lease"];
        lease["purpose"] = "manage".into();
        lease["ttl_ms"] = u64::MAX.into();
        lease["expires_at"] = u64::MAX.into();
    }));
}

#[test]
fn an_entry_with_a_block_that_no_layer_could_hold_is_damage() {
    let timeline = "1-1".parse().unwrap();
    for (size, sound) in [(MAX_BLOCK_BYTES, true), (MAX_BLOCK_BYTES + 1, false)] {
        let mut commit = Commit { point: Default::default(), changes: Default::default() };
        commit.changes.put(0, vec![0; size]);
        let bytes = entry::encode(timeline, 0, Default::default(), &[commit]);
        assert_eq!(entry::decode(timeline, 0, bytes).is_ok(), sound);
    }
}
