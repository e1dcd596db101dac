//! The listing that a daemon keeps of a tree. What is read is written back to the same.
#![no_main]

use bucketline_source::tree::Listing;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(listing) = Listing::read(bytes) {
        let mut written = Vec::new();
        listing.write(&mut written).unwrap();
        assert_eq!(Listing::read(&written[..]).unwrap().hash(), listing.hash());
    }
});
