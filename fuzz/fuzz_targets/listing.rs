//! A page of a hub's or a bucket's listing.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    bucketline_source::read_as_listing_page(bytes);
});
