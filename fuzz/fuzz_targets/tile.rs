#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| tuf_auditor::fuzzing::tile(input));
