//! A manifest, an address and a glob. No path that is let through leaves the output, and a layout
//! has every byte.
#![no_main]

use std::path::{Component, Path};

use bucketline_source::tree::{Address, Filter, Layout, STATE_DIR, listing_of};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let text = String::from_utf8_lossy(bytes);
    if let Ok(address @ (Address::Bucket(_) | Address::Directory(_))) = text.parse() {
        assert!(address.is_tree() || !address.to_string().ends_with('/'));
    }
    let _ = Filter::new(&[text.chars().take(40).collect()], &[]).map(|it| it.wants(&text));
    let Some(listing) = listing_of(bytes) else { return };
    for path in listing.entries().iter().map(|entry| Path::new(entry.path.as_str())) {
        assert!(path.components().all(|part| matches!(part, Component::Normal(_))));
        assert!(!path.starts_with(STATE_DIR));
    }
    let layout = Layout::new(listing.entries().iter().map(|entry| entry.bytes).enumerate(), 5);
    assert_eq!(layout.within(0..u64::MAX).map(|it| it.bytes).sum::<u64>(), listing.bytes());
});
