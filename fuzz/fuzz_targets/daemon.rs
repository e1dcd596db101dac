//! A message from the operator or from another daemon. What is read is written back to the same.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Some(written) = bucketline_daemon::reencode_message(bytes) {
        assert_eq!(bucketline_daemon::reencode_message(&written), Some(written));
    }
});
