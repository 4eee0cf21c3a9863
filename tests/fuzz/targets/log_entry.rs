#![no_main]

use dormouse_store::fuzzing::{allocation_limit, log_entry};

libfuzzer_sys::fuzz_target!(|input: &[u8]| dormouse_fuzz::bounded(log_entry, allocation_limit, input));
