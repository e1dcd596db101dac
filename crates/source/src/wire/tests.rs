use proptest::prelude::*;

use super::*;
use crate::Usage;
use crate::testing::seeded;

/// If one of these must change, so must the wire version.
#[test]
fn the_encodings_are_pinned() {
    let name = || "a/b".parse().ok();
    for (request, bytes) in [
        (Request::Open(None), "0000"),
        (Request::Open(name()), "000103612f62"),
        (
            Request::Read(vec![BitRange::new(3, 300), BitRange::new(1 << 16, 1 << 40)]),
            "010203fb2c01fc00000100fd0000000000010000",
        ),
        (Request::Probe(vec![7, 251]), "020207fbfb00"),
        (Request::Counts(name()), "030103612f62"),
        (Request::OpenForRound(name(), 7), "040103612f6207"),
        (Request::List(name()), "050103612f62"),
        (
            Request::ReadListed {
                dir: None,
                path: name().unwrap(),
                version: "v".into(),
                range: BitRange::new(8, 16),
            },
            "060003612f6201760810",
        ),
    ] {
        assert_eq!(hex::encode(codec::encode(&request)), bytes);
        assert_eq!(codec::decode(&hex::decode(bytes).unwrap()), Ok(request));
    }
    for (reply, bytes) in [
        (Reply::Opened { bits: 13, version: "v".into() }, "000d0176"),
        (Reply::Data(BitRange::new(3, 13)), "01030d"),
        (Reply::Bits, "02"),
        (Reply::Counts(Counts(vec![Usage { bits: 9, requests: 2 }])), "03010902"),
        (Reply::Refused { kind: ErrorKind::Changed, reason: "x".into() }, "04040178"),
        (
            Reply::Listed {
                entries: vec![
                    Listed::File { path: "a".into(), bytes: 9, version: "v".into(), sha256: None },
                    Listed::Link("b".into()),
                    Listed::Other("c".into()),
                ],
                is_last: true,
            },
            "05030001610901760001016202016301",
        ),
    ] {
        assert_eq!(hex::encode(codec::encode(&reply)), bytes);
        let frame = hex::decode(format!("{bytes}abcd")).unwrap().into();
        assert_eq!(Reply::decode(&frame), Ok((reply, vec![0xab, 0xcd].into())));
    }
    use ErrorKind::*;
    let kinds =
        [Settings, Unavailable, Denied, NotFound, Changed, OutOfRange, OverBudget, Protocol, Io];
    assert_eq!(hex::encode(codec::encode(&kinds)), "000102030405060708");
}

#[test]
fn the_largest_messages_fit_a_frame() {
    let far = BitRange::new(MAX_BITS - 1, MAX_BITS);
    for request in
        [Request::Read(vec![far; MAX_RANGES]), Request::Probe(vec![far.start; MAX_PROBES])]
    {
        let frame = codec::encode(&request);
        assert!(frame.len() <= MAX_FRAME_BYTES && codec::decode(&frame) == Ok(request));
    }
    assert!(codec::encode(&Reply::Data(far)).len() + MAX_PART_BYTES as usize <= MAX_FRAME_BYTES);
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn any_frame_is_refused_or_is_a_message_that_survives_a_round_trip(
        frame in prop::collection::vec(prop_oneof![0..7u8, 250..=255u8, any::<u8>()], 0..12)
    ) {
        if let Ok(request) = codec::decode::<Request>(&frame) {
            prop_assert_eq!(codec::decode(&codec::encode(&request)), Ok(request));
        }
        if let Ok((reply, _)) = Reply::decode(&frame.into()) {
            prop_assert_eq!(codec::decode(&codec::encode(&reply)), Ok(reply));
        }
    }

    #[test]
    fn a_front_is_as_long_as_its_bytes_allow(
        start in 0..MAX_BITS, length in 1..100u64, bytes in prop_oneof![1..20u64, Just(u64::MAX)]
    ) {
        let range = BitRange::new(start, start + length);
        let part = front(range, bytes);
        prop_assert_eq!((part.start, part.byte_len()), (start, bytes.min(range.byte_len())));
        prop_assert!(part == range || part.end.is_multiple_of(8));
    }
}
