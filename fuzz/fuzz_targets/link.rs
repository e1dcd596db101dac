//! A stream of link frames. Whatever decodes has exactly one encoding.
#![no_main]

use bucketline_net::{FrameReader, reencode_link_message};
use futures_util::FutureExt;

/// Above the limit on a channel's opening, so that both limits are met.
const MAX_FRAME_BYTES: usize = 5000;

libfuzzer_sys::fuzz_target!(|stream: &[u8]| {
    let mut reader = FrameReader::new(stream, MAX_FRAME_BYTES);
    let mut start = 0;
    while let Ok(Some(frame)) = reader.recv().now_or_never().expect("a slice never waits") {
        assert!(frame.len() <= MAX_FRAME_BYTES);
        assert_eq!(frame, stream[start + 4..][..frame.len()]);
        start += 4 + frame.len();
        if let Some(again) = reencode_link_message(frame.clone()) {
            assert_eq!(again, frame);
        }
    }
});
