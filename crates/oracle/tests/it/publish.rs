use std::fs;

use bucketline_oracle::{
    Feed, PublishError, Publisher, Report, ReportError, TableOptions, check_budget, sign_report,
};
use bucketline_protocol::{ProtocolKind, Settings};

use crate::support::{assert_mentions, cells, feed, peer, public_keys, secret, table};

const ROUND: u64 = 7;

/// Peer 2's report in format 1. Never regenerate it: later releases must still read it.
const PINNED: &str = include_str!("../fixtures/report-v1.hex");

fn report(feed: &Feed, signer: usize, units: &[Option<i64>]) -> Vec<u8> {
    sign_report(feed, ROUND, peer(signer), &secret(signer), &cells(units))
}

fn pinned() -> (Feed, Vec<u8>) {
    let bytes = hex::decode(PINNED.split_whitespace().collect::<String>()).unwrap();
    (feed(&["EUR", "JPY", "Zürich"]), bytes)
}

#[test]
fn the_first_format_is_still_read() {
    let (feed, bytes) = pinned();
    let report = Report::verify(&bytes, &feed, &public_keys(3)).unwrap();
    assert_eq!((report.signer, report.round), (peer(2), ROUND));
    assert_eq!(report.cells, cells(&[Some(150_000_000), None, Some(-1)]));
}

#[test]
fn no_byte_of_a_report_can_be_changed_added_or_removed() {
    let ((feed, bytes), keys) = (pinned(), public_keys(3));
    for at in 0..bytes.len() {
        let mut changed = bytes.clone();
        changed[at] ^= 1;
        assert!(Report::verify(&changed, &feed, &keys).is_err(), "byte {at}");
        assert!(Report::verify(&bytes[..at], &feed, &keys).is_err(), "length {at}");
    }
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("peer-2.report");
    fs::write(&path, &bytes).unwrap();
    assert_eq!(Report::read(&path, &feed, &keys).unwrap().signer, peer(2));
    fs::File::options().write(true).open(&path).unwrap().set_len(1 << 30).unwrap();
    assert_eq!(Report::read(&path, &feed, &keys), Err(ReportError::WrongLength { expected: 140 }));
}

#[test]
fn bad_reports_are_named_and_block_nothing() {
    let (other, feed, keys) = (feed(&["B"]), feed(&["A"]), public_keys(4));
    let lie = cells(&[Some(999)]);
    let mut publisher = Publisher::new(&feed, ROUND, &keys, 1);
    publisher.add("forged", &sign_report(&feed, ROUND, peer(1), &secret(4), &lie));
    publisher.add("replayed", &sign_report(&feed, 6, peer(1), &secret(1), &lie));
    publisher.add("foreign", &report(&other, 1, &[Some(999)]));
    publisher.add("stranger", &report(&feed, 5, &[Some(999)]));
    publisher.add("junk", b"hello");
    publisher.add("one", &report(&feed, 1, &[Some(10)]));
    publisher.add("again", &report(&feed, 1, &[Some(10)]));
    publisher.add("high", &report(&feed, 4, &[Some(999)]));
    publisher.add("lower", &report(&feed, 4, &[Some(998)]));
    let refusal = publisher.publish().unwrap_err();
    assert_mentions(refusal, &["3 are needed and 2 count", "peers: 2, 3", "replayed", "round 6"]);

    publisher.add("two", &report(&feed, 2, &[Some(11)]));
    let publication = publisher.publish().unwrap();
    assert_eq!(publication.cells, cells(&[Some(11)]));
    assert_eq!(publication.signers, [peer(1), peer(2), peer(4)]);
    let set_aside = publication.set_aside.iter().map(|r| (r.origin.as_str(), r.reason.clone()));
    assert_eq!(
        set_aside.collect::<Vec<_>>(),
        [
            ("forged", ReportError::BadSignature(peer(1))),
            ("replayed", ReportError::OtherRound { signer: peer(1), round: 6, expected: ROUND }),
            ("foreign", ReportError::OtherFeed),
            ("stranger", ReportError::UnknownSigner(5)),
            ("junk", ReportError::NotAReport),
            ("again", ReportError::Duplicate(peer(1))),
            ("high", ReportError::Conflicting(peer(4))),
        ]
    );
}

#[test]
fn a_cell_is_published_only_with_an_honest_report_on_each_side() {
    let (feed, keys) = (feed(&["agreed", "split", "invented", "thin"]), public_keys(4));
    let mut publisher = Publisher::new(&feed, ROUND, &keys, 1);
    publisher.add("liar", &report(&feed, 4, &[None, None, Some(999), Some(-999)]));
    publisher.add("one", &report(&feed, 1, &[Some(5), Some(5), None, Some(5)]));
    publisher.add("two", &report(&feed, 2, &[Some(5), Some(6), None, None]));
    assert_eq!(publisher.publish().unwrap().cells, cells(&[Some(5), None, None, None]));
    publisher.add("three", &report(&feed, 3, &[Some(6), Some(7), None, None]));
    assert_eq!(publisher.publish().unwrap().cells, cells(&[Some(5), Some(6), None, None]));

    let mut publisher = Publisher::new(&feed, ROUND, &keys, 0);
    publisher.add("empty", &report(&feed, 1, &[None; 4]));
    assert_eq!(publisher.publish().unwrap_err(), PublishError::NoValues { round: ROUND });
}

#[test]
fn the_budget_must_guarantee_enough_reports() {
    let check = |peers| {
        check_budget(&Settings::new(ProtocolKind::Witness, peers, Some(2), Some(2)).unwrap())
    };
    assert_eq!(check(7), Ok(()));
    assert_mentions(check(6).unwrap_err(), &["needs 5 reports", "only 4", "at least 7 peers"]);
}

#[test]
fn output_keeps_values_exact_and_keys_text() {
    let (feed, keys) = (feed(&["AUD/1999-01", "=A(\"b\",1)", "a;@b", "-1"]), public_keys(1));
    let mut publisher = Publisher::new(&feed, ROUND, &keys, 0);
    publisher.add("one", &report(&feed, 1, &[Some(i64::MAX), Some(-50_000_000), None, Some(0)]));
    let publication = publisher.publish().unwrap();
    let (mut text, mut json) = (Vec::new(), Vec::new());
    publication.write_csv(&mut text).unwrap();
    publication.write_json(&mut json).unwrap();

    let mut reader = csv::Reader::from_reader(&text[..]);
    assert_eq!(reader.headers().unwrap(), vec!["key", "value"]);
    let rows: Vec<[String; 2]> = reader.deserialize().map(Result::unwrap).collect();
    let expected = [
        ["AUD/1999-01", "92233720368.54775807"],
        ["'=A(\"b\",1)", "-0.5"],
        ["a;@b", ""],
        ["'-1", "0"],
    ];
    assert_eq!(rows, expected);
    assert_mentions(String::from_utf8_lossy(&text), &["\nAUD/1999-01,", "\n\"a;@b\","]);
    assert_eq!(*table(&text, &feed, &TableOptions::default()).unwrap().cells(), publication.cells);

    let json: serde_json::Value = serde_json::from_slice(&json).unwrap();
    assert_eq!(json["round"], ROUND);
    assert_eq!(json["values"][0]["value"], "92233720368.54775807");
    assert_eq!(json["values"][1]["key"], "=A(\"b\",1)");
    assert_eq!(json["values"][2], serde_json::json!({"key": "a;@b", "value": null}));
}
