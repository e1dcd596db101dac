//! The native client against the real server.

use std::time::{Duration, Instant};

use bucketline_net::{Listener, Service};
use bucketline_protocol::{BitRange, PeerId};
use bucketline_source::server::Content;
use bucketline_source::{Delivery, ErrorKind, RandomArray, Source};

use crate::logs;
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

#[tokio::test]
async fn a_source_that_starts_late_is_waited_for_and_one_that_never_does_is_an_error() {
    // Bound but not listening: the port is ours, and refuses connections.
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let address = socket.local_addr().unwrap();
    let hasty = client(address, 1, &options(|it| it.timeout = Duration::from_secs(1)));
    let message = fails(hasty.open(None).await, ErrorKind::Unavailable, "no progress for 1s");
    assert!(message.starts_with(&format!("source {address}")) && message.contains("refused"));

    logs::capture();
    let patient = client(address, 1, &options(|_| {}));
    let start_late = async {
        until(|| logs::text().contains("refused")).await;
        let socket = socket.listen(8).unwrap().into_std().unwrap();
        Running::on(socket, Content::memory("late"), |_| {})
    };
    let (opened, _server) = tokio::join!(patient.open(None), start_late);
    assert_eq!(opened.unwrap().info().bits, 32);
}

#[tokio::test]
async fn wrong_keys_and_missing_objects_fail_without_waiting() {
    let server = Running::new(Content::memory("x"));
    fails(server.client(99).open(None).await, ErrorKind::Denied, "refused our key");
    let address = server.address.to_string();
    let misled = Source::native(&address, key(98).public(), &key(1), &options(|_| {}));
    fails(misled.open(None).await, ErrorKind::Denied, "does not list for it");
    fails(server.client(1).open(Some(&name("y"))).await, ErrorKind::NotFound, "\"y\"");
    fails(server.client(1).counts(None).await, ErrorKind::Denied, "only the operator");
    fails(server.client(OPERATOR).open(None).await, ErrorKind::Denied, "only fetch counts");
}

#[tokio::test]
async fn a_restarted_source_is_asked_for_the_rest_of_the_same_version_only() {
    let (data, socket) = (noise(200_000, 1), bind());
    let start = |data: &bytes::Bytes, rate: u64| {
        let content = Content::memory(data.clone());
        Running::on(socket.try_clone().unwrap(), content, |it| it.rate = rate.try_into().ok())
    };
    let first = start(&data, 2000);
    let mut reader = first.open(1).await;
    let ranges = [BitRange::new(3, 700_001), BitRange::new(800_005, 1_599_999)];
    ranges.iter().for_each(|&range| reader.read(range));
    let (part, _) = next_data(&mut reader).await.unwrap();
    assert_eq!(part, BitRange::new(3, 160), "a part is 10 ms of data");
    first.stop().await;

    let second = start(&data, 0);
    let rest = [BitRange::new(part.end, ranges[0].end), ranges[1]];
    expect(&mut reader, &data, &rest).await.unwrap();
    assert_eq!(reader.usage().bits, ranges[0].len() + ranges[1].len());
    assert!(second.counted(1).bits <= rest[0].len() + rest[1].len());
    second.stop().await;

    let _third = start(&noise(200_000, 2), 0);
    fails(fetch(&mut reader, &data, &ranges).await, ErrorKind::Changed, "source changed");
}

#[tokio::test]
async fn an_idle_reader_holds_the_source_back_and_a_probe_overtakes_the_backlog() {
    let array = RandomArray::new(1 << 50, 1);
    let server = Running::new(Content::random(array));
    let mut reader = server.open(1).await;
    reader.read(BitRange::new(0, array.bits()));
    next_data(&mut reader).await.unwrap();
    // Once the buffers between the two are full, the count stands still.
    soon(async {
        let mut before = 0;
        while std::mem::replace(&mut before, server.counted(1).bits) != before {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    })
    .await;
    assert!(reader.usage().bits <= 10 * (8 << 18), "at most ten parts have been taken in");

    reader.probe([5]);
    soon(async { while !matches!(reader.next().await.unwrap(), Delivery::Bits { .. }) {} }).await;
}

#[tokio::test]
async fn dropped_readers_leave_no_task_at_either_end() {
    let data = noise(100_000, 1);
    let server = Running::new(Content::memory(data.clone()));
    let tasks = || tokio::runtime::Handle::current().metrics().num_alive_tasks();
    let (before, source) = (tasks(), server.client(1));
    let job = async || {
        let mut reader = source.open(None).await.unwrap();
        probe(&mut reader, &data, &[1]).await.unwrap();
        reader.read(all(&data));
        next_data(&mut reader).await.unwrap();
    };
    futures_util::future::join_all((0..20).map(|_| job())).await;
    until(|| tasks() == before).await;
    assert_eq!(source.usage(), server.counted(1));
}

#[tokio::test]
async fn the_cap_is_exact_and_nothing_over_it_is_asked_for() {
    let data = noise(1000, 1);
    let server = Running::new(Content::memory(data.clone()));
    let source = client(server.address, 1, &options(|it| it.max_bytes = Some(100)));
    let mut reader = source.open(None).await.unwrap();
    fetch(&mut reader, &data, &[BitRange::new(5, 804)]).await.unwrap();
    probe(&mut reader, &data, &[0]).await.unwrap();
    fails(probe(&mut reader, &data, &[1]).await, ErrorKind::OverBudget, "--max-source-bytes");
    assert_eq!(server.counted(1).bits, 800);
}

#[tokio::test]
async fn the_clients_own_rate_limit_paces_it_in_small_parts() {
    let data = noise(50_000, 1);
    let server = Running::new(Content::memory(data.clone()));
    let source = client(server.address, 1, &options(|it| it.rate = 100_000.try_into().ok()));
    let (mut reader, start) = (source.open(None).await.unwrap(), Instant::now());
    reader.read(all(&data));
    assert_eq!(next_data(&mut reader).await.unwrap().1.len(), 1000);
    expect(&mut reader, &data, &[BitRange::new(8000, 400_000)]).await.unwrap();
    assert!(start.elapsed() >= Duration::from_millis(500));
}

/// Opens a server that claims a million bits, waits for `requests` more, and sends `reply`.
async fn scripted(
    requests: usize,
    reply: &str,
    ask: impl FnOnce(&mut bucketline_source::Reader),
) -> Result<Delivery, bucketline_source::SourceError> {
    let known = [(key(1).public(), ())];
    let mut listener = Listener::new(bind(), &key(SERVER), known, &[Service::Source]).unwrap();
    let source = client(listener.local_addr().unwrap(), 1, &options(|_| {}));
    let serve = async {
        let (mut reader, mut writer) = listener.accept().await.connection.split(1 << 20);
        for (requests, reply) in [(1, "00fc40420f000176"), (requests, reply)] {
            for _ in 0..requests {
                reader.recv().await.unwrap().unwrap();
            }
            writer.send(&hex::decode(reply).unwrap()).await.unwrap();
        }
        (reader, writer)
    };
    let read = async {
        let mut reader = source.open(None).await.unwrap();
        ask(&mut reader);
        reader.next().await
    };
    soon(async { tokio::join!(serve, read).1 }).await
}

#[tokio::test]
async fn every_batch_is_sent_before_the_first_is_answered() {
    let ask = |reader: &mut bucketline_source::Reader| {
        (0..30_000).for_each(|i| reader.read(BitRange::new(8 * i, 8 * i + 4)));
    };
    let masked = Delivery::Data { range: BitRange::new(0, 4), body: vec![0xf0].into() };
    assert_eq!(scripted(4, "010004ff", ask).await, Ok(masked));
}

#[tokio::test]
async fn a_server_that_sends_anything_else_than_is_owed_is_an_error() {
    let answer = |reply| scripted(1, reply, |reader| reader.read(BitRange::new(8, 24)));
    // Another start, too far, empty, a short body, a long one, bits, and no message at all.
    for reply in ["010010aaaa", "010820aaaaaa", "010808", "010818aa", "010818aaaaaa", "02aa", "63"]
    {
        fails(answer(reply).await, ErrorKind::Protocol, "source 127.0.0.1");
    }
    assert!(!fails(answer("0408031b5b41").await, ErrorKind::Io, "[A").contains('\x1b'));
}
