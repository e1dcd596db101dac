//! An HTTP origin's headers and error bodies, and the proxy variables.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| bucketline_source::read_as_response(bytes));
