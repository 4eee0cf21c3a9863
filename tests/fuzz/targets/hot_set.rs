#![no_main]

use dormouse_store::fuzzing::{allocation_limit, hot_set};

libfuzzer_sys::fuzz_target!(|input: &[u8]| dormouse_fuzz::bounded(hot_set, allocation_limit, input));
