//! Host lists: no panic, no unbounded expansion, and every entry can be dialled.
#![no_main]

use bucketline_node::cluster::parse_hosts;
use bucketline_protocol::PeerId;

libfuzzer_sys::fuzz_target!(|text: &str| {
    let entries = parse_hosts(text).unwrap_or_default();
    assert!(entries.len() <= PeerId::MAX_PEERS);
    for entry in entries {
        entry.address(7000).unwrap();
    }
});
