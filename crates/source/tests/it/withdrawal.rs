//! Taking reads back, from both kinds of source.

use std::time::{Duration, Instant};

use bucketline_protocol::BitRange;
use bucketline_source::ErrorKind;
use bucketline_source::server::Content;
use tokio_util::sync::CancellationToken;

use crate::origin::{Ending, Origin};
use crate::support::*;

#[tokio::test]
async fn what_is_withdrawn_in_time_is_never_requested_and_frees_the_cap() {
    let data = noise(1000, 1);
    let (origin, server) = (Origin::good(&data), Running::new(Content::memory(data.clone())));
    let http = origin.open_with(|it| it.max_bytes = Some(601)).await.unwrap();
    let capped = client(server.address, 1, &options(|it| it.max_bytes = Some(600)));
    for mut reader in [http, capped.open(None).await.unwrap()] {
        reader.read(all(&data));
        reader.withdraw(bytes(100, 600));
        gather(&mut reader, &data, &[bytes(0, 100), bytes(600, 1000)]).await.unwrap();
        fetch(&mut reader, &data, &[bytes(200, 300)]).await.unwrap();
        fails(fetch(&mut reader, &data, &[bytes(0, 1)]).await, ErrorKind::OverBudget, "allows");
    }
    assert_eq!(origin.ranges().iter().map(|range| range.len()).sum::<usize>(), 601);
    assert_eq!(server.counted(1).bits, 8 * 600);
}

#[tokio::test]
async fn a_stalled_response_is_left_once_its_next_bytes_are_withdrawn() {
    let data = noise(1 << 20, 1);
    let origin = Origin::serving(&data, |request, response| match request.index {
        1 => response.ending(Ending::StallAfter(10)),
        _ => response,
    });
    let mut reader = origin.open().await.unwrap();
    reader.read(all(&data));
    expect(&mut reader, &data, &[bytes(0, 10)]).await.unwrap();
    let withdrawn_at = Instant::now();
    reader.withdraw(BitRange::new(0, 8_000_003));
    expect(&mut reader, &data, &[BitRange::new(8_000_003, 8 << 20)]).await.unwrap();
    assert!(withdrawn_at.elapsed() >= Duration::from_millis(50), "it did not wait for a lull");
    assert_eq!(origin.ranges(), [0..1, 0..1 << 20, 1_000_000..1 << 20]);
    assert_eq!(reader.usage().bits, 8 * (1 + 10 + 48_576));
}

#[tokio::test]
async fn a_request_that_is_cut_short_does_not_spare_the_last_response_its_check() {
    let (data, release) = (noise(300_000, 1), CancellationToken::new());
    let held = release.clone();
    let origin = Origin::serving(&data, move |request, response| match request.range() {
        _ if request.index == 0 => response,
        range if range.len() == 1 => response.with("etag", "\"two\""),
        range if range.start == 0 => response.ending(Ending::StallAfter(10)),
        _ => response.body_after(&held),
    });
    let mut reader = origin.open_with(|it| it.connections = 2.try_into().unwrap()).await.unwrap();
    let [cut, last] = [bytes(0, 100_000), bytes(200_000, 300_000)];
    [cut, last].into_iter().for_each(|range| reader.read(range));
    expect(&mut reader, &data, &[bytes(0, 10)]).await.unwrap();
    reader.withdraw(cut);
    release.cancel();
    fails(expect(&mut reader, &data, &[last]).await, ErrorKind::Changed, "source changed");
}

#[tokio::test]
async fn a_slow_server_stops_sending_what_is_withdrawn() {
    let data = noise(1 << 20, 1);
    let content = Content::memory(data.clone());
    let server = Running::on(bind(), content, |it| it.rate = 2000.try_into().ok());
    let mut reader = server.open(1).await;
    reader.read(all(&data));
    let (first, _) = next_data(&mut reader).await.unwrap();
    let tail = BitRange::new((8 << 20) - 803, 8 << 20);
    reader.withdraw(BitRange::new(first.end, tail.start));
    expect(&mut reader, &data, &[tail]).await.unwrap();
    assert!(server.counted(1).bits < 8 * 100_000);
}

#[tokio::test]
async fn bits_that_are_withdrawn_and_read_again_come_once_whatever_was_on_its_way() {
    let data = noise(3 << 20, 1);
    let (origin, server) = (Origin::good(&data), Running::new(Content::memory(data.clone())));
    for mut reader in [origin.open().await.unwrap(), server.open(1).await] {
        reader.read(all(&data));
        let (first, _) = next_data(&mut reader).await.unwrap();
        reader.withdraw(all(&data));
        let again = [BitRange::new(first.end + 5, 9_000_001), bytes(2 << 20, 3 << 20)];
        again.iter().for_each(|&range| reader.read(range));
        gather(&mut reader, &data, &again).await.unwrap();
        fetch(&mut reader, &data, &[bytes(0, 1)]).await.unwrap();
    }
}
