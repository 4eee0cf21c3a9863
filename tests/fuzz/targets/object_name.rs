#![no_main]

use dormouse_store::fuzzing::{allocation_limit, object_name};

libfuzzer_sys::fuzz_target!(|input: &[u8]| dormouse_fuzz::bounded(object_name, allocation_limit, input));
