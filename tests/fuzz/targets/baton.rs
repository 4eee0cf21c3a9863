#![no_main]

use dormouse_gateway::fuzzing::{allocation_limit, baton};

libfuzzer_sys::fuzz_target!(|input: &[u8]| dormouse_fuzz::bounded(baton, allocation_limit, input));
