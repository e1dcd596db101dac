//! Sessions: when they begin and end, and what they carry.

use bucketline_net::{Absence, FRAME_HEADER_BYTES};

use crate::support::*;

#[tokio::test]
async fn short_frames_go_first_and_bulk_keeps_its_order() {
    let [a, b] = configs().map(start);
    let (near, mut far) = join(&a, &b, "x").await;
    near.sender.send_bulk(fill(1, 200_000, 2));
    near.sender.send_bulk(fill(9, 10, 0));
    near.sender.send_bulk(fill(2, 10, 1));
    near.sender.send("short");
    near.sender.send("");
    for expected in [&b"short"[..], b"", &[1; 200_000], &[1; 200_000], &[2; 10]] {
        assert_eq!(frame(&mut far.channel).await, expected);
    }
    soon(near.channel.flush()).await;
    let (sent, received) = (near.channel.traffic(id(1)), far.channel.traffic(id(0)));
    let expected = (5, 400_015 + 5 * FRAME_HEADER_BYTES as u64);
    assert_eq!((sent.frames_sent, sent.bytes_sent), expected);
    assert_eq!((received.frames_received, received.bytes_received), expected);
    soon(a.shutdown(PATIENCE * 2)).await;
    assert_eq!(down(&mut far.channel).await, Absence::LinkLost);
}
