#![no_main]

use dormouse_gateway::fuzzing::{allocation_limit, hrana_message};

libfuzzer_sys::fuzz_target!(|input: &[u8]| dormouse_fuzz::bounded(hrana_message, allocation_limit, input));
