//! The native client against the real server.

use bucketline_protocol::{BitRange, PeerId};
use bucketline_source::server::Content;
use bucketline_source::{ErrorKind, RandomArray};

use crate::support::*;

#[tokio::test]
async fn any_ranges_and_bits_arrive_in_order_and_both_ends_agree_on_the_bill() {
    let data = noise(1 << 20, 1);
    let server = Running::new(Content::memory(data.clone()));
    let mut reader = server.open(2).await;
    assert_eq!((reader.info().bits, reader.info().unit_bits), (8 << 20, 1));

    let mut ranges: Vec<_> =
        (0..20_000).map(|i| BitRange::new(i * 40, i * 40 + 1 + i % 23)).collect();
    ranges.extend([BitRange::new(3, (8 << 20) - 5), BitRange::new(7, 8), all(&data)]);
    fetch(&mut reader, &data, &ranges).await.unwrap();
    let bits: Vec<_> = (0..20_001).map(|i| i * 7919 % (8 << 20)).collect();
    probe(&mut reader, &data, &bits).await.unwrap();
    probe(&mut reader, &data, &[(8 << 20) - 1]).await.unwrap();
    probe(&mut reader, &data, &[]).await.unwrap();

    let asked = ranges.iter().map(|range| range.len()).sum::<u64>() + 20_002;
    assert_eq!((reader.usage().bits, reader.usage().requests), (asked, 3 + 2 + 1));
    let counts = server.client(OPERATOR).counts(None).await.unwrap();
    assert_eq!(counts.of(PeerId::from_index(1)), reader.usage());
    assert_eq!(counts.iter().map(|(_, usage)| usage.bits).collect::<Vec<_>>(), [0, asked, 0, 0]);
}

#[tokio::test]
async fn adjacent_reads_are_one_request_and_are_parted_again() {
    let data = noise(300_000, 2);
    let server = Running::new(Content::memory(data.clone()));
    let mut reader = server.open(1).await;
    fetch(&mut reader, &data, &all(&data).cut(101).collect::<Vec<_>>()).await.unwrap();
    assert_eq!((server.counted(1).bits, server.counted(1).requests), (2_400_000, 1));
}

#[tokio::test]
async fn offsets_have_64_bits_and_the_length_need_not_be_whole_bytes() {
    let array = RandomArray::new((1 << 62) + 13, 7);
    let server = Running::new(Content::random(array));
    let mut reader = server.open(1).await;
    let tail = BitRange::new((1 << 62) - 24, array.bits());
    reader.read(tail);
    let mut expected = vec![0; 5];
    array.fill(tail.first_byte(), &mut expected);
    assert_eq!(next_data(&mut reader).await.unwrap(), (tail, expected.into()));

    reader.probe([array.bits()]);
    fails(reader.next().await, ErrorKind::OutOfRange, "bit 4611686018427387917 is out of range");
    fails(reader.next().await, ErrorKind::OutOfRange, "out of range");
}
