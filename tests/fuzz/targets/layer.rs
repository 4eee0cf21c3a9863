#![no_main]

use dormouse_store::fuzzing::{allocation_limit, layer};

libfuzzer_sys::fuzz_target!(|input: &[u8]| dormouse_fuzz::bounded(layer, allocation_limit, input));
