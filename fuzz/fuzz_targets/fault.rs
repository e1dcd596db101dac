//! A peer's or a source's fault, as typed. Whatever is accepted prints as itself.
#![no_main]

use bucketline_protocol::Fault;
use bucketline_source::server::SourceFault;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let text = String::from_utf8_lossy(bytes);
    if let Ok(fault) = text.parse::<Fault>() {
        assert_eq!(fault.to_string().parse(), Ok(fault));
    }
    if let Ok(fault) = text.parse::<SourceFault>() {
        assert_eq!(fault.to_string().parse().ok(), Some(fault));
    }
});
