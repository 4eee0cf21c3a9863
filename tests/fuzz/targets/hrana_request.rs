#![no_main]

use dormouse_gateway::fuzzing::{allocation_limit, hrana_request};

libfuzzer_sys::fuzz_target!(|input: &[u8]| dormouse_fuzz::bounded(hrana_request, allocation_limit, input));
