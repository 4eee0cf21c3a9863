#![no_main]

use dormouse_store::fuzzing::{allocation_limit, record};

libfuzzer_sys::fuzz_target!(|input: &[u8]| dormouse_fuzz::bounded(record, allocation_limit, input));
