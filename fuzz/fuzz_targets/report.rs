//! A signed report. Only what a peer signed verifies, and one liar, whatever it signs, cannot move
//! a value on which the honest peers agree.
#![no_main]

use std::sync::LazyLock;

use bucketline_net::SecretKey;
use bucketline_oracle::{Cells, Feed, KeyList, Precision, Publisher, Report, sign_report};
use bucketline_protocol::PeerId;

// The round, feed and keys of the pinned report, which is the seed.
const ROUND: u64 = 7;
static FEED: LazyLock<Feed> = LazyLock::new(|| {
    Feed::new("rates", KeyList::new(["EUR", "JPY", "Zürich"]).unwrap(), Precision::default())
});
static KEYS: LazyLock<[SecretKey; 3]> =
    LazyLock::new(|| [1, 2, 3].map(|seed| SecretKey::from_seed([seed; 32])));

fn sign(round: u64, signer: PeerId, cells: &Cells) -> Vec<u8> {
    sign_report(&*FEED, round, signer, &KEYS[signer.index()], cells)
}

/// What is published when peer 2 reports `lie`, and peers 1 and 3 `truth`.
fn publish(lie: &[u8], truth: &Cells) -> Vec<u8> {
    let keys = KEYS.each_ref().map(SecretKey::public);
    let mut publisher = Publisher::new(&FEED, ROUND, &keys, 1);
    publisher.add("liar", lie);
    for honest in [0, 2].map(PeerId::from_index) {
        publisher.add("honest", &sign(ROUND, honest, truth));
    }
    let (publication, mut csv) = (publisher.publish().unwrap(), Vec::new());
    publication.write_csv(&mut csv).unwrap();
    csv
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    match Report::verify(bytes, &FEED, &KEYS.each_ref().map(SecretKey::public)) {
        Ok(report) => assert_eq!(sign(report.round, report.signer, &report.cells), bytes),
        Err(error) => assert!(!error.to_string().is_empty()),
    }
    // Signing is slow, so only inputs of exactly two arrays are signed.
    if bytes.len() == 48 {
        let (lie, truth) = (Cells::from_bytes(&bytes[..24]), Cells::from_bytes(&bytes[24..]));
        if truth.missing().next().is_none() {
            let with = |cells| publish(&sign(ROUND, PeerId::from_index(1), cells), &truth);
            assert_eq!(with(&lie), with(&truth));
        }
    }
});
