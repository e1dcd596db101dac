//! Back-pressure, fairness and the upload limit.

use std::io;
use std::num::NonZeroU64;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use bucketline_net::{Absence, Bulk, ChannelEvent, RateLimiter};
use futures_util::FutureExt;

use crate::support::*;

fn limiter(bytes_per_second: u64) -> Arc<RateLimiter> {
    Arc::new(RateLimiter::new(NonZeroU64::new(bytes_per_second).unwrap()))
}

#[tokio::test]
async fn a_stalled_reader_blocks_only_itself() {
    let [a, b, c] = configs().map(start);
    let (stalled, unread) = join(&a, &b, "stalled").await;
    let (healthy, mut far) = join(&a, &c, "healthy").await;
    let endless = fill(0, 256 << 10, usize::MAX);
    let drawn = endless.drawn.clone();
    stalled.sender.send_bulk(endless);
    healthy.sender.send_bulk(fill(1, 256 << 10, 200));
    for _ in 0..200 {
        frame(&mut far.channel).await;
    }
    // The receiver holds one frame; the rest of what was drawn is in the kernel's buffers.
    assert_eq!(unread.channel.traffic(id(0)).frames_received, 1);
    assert!(drawn.load(SeqCst) < 150);
    assert!(stalled.channel.flush().now_or_never().is_none());
    soon(a.shutdown(Duration::from_millis(10))).await;
    soon(stalled.channel.flush()).await;
}

#[tokio::test]
async fn a_flush_ends_with_its_link_though_frames_wait_unread() {
    let [a, b] = configs().map(start);
    let (near, far) = join(&a, &b, "x").await;
    for end in [&near, &far] {
        end.sender.send_bulk(fill(0, 256 << 10, usize::MAX));
    }
    until(|| far.channel.traffic(id(0)).frames_sent > 1).await;
    drop(b);
    soon(near.channel.flush()).await;
}

#[tokio::test]
async fn an_overfull_queue_resets_the_link_without_a_gap() {
    let warnings = Warnings::capture();
    let [a, b] = configs().map(start);
    let (mut near, mut far) = join(&a, &b, "x").await;
    (0..9 * 1024).for_each(|_| near.sender.send(vec![0; 1024]));
    near.sender.send("after the gap");
    assert_eq!(down(&mut near.channel).await, Absence::LinkLost);
    assert_eq!(warnings.count("peer 2: it is not reading, and over 8 MiB are queued"), 1);
    while let ChannelEvent::Frame(_, frame) = event(&mut far.channel).await {
        assert_eq!(frame.len(), 1024);
    }
    up(&mut near.channel).await;
}

#[tokio::test]
async fn a_flood_is_held_back_and_starves_nobody() {
    let meshes = configs::<3>().map(start);
    let [mut victim, mut flooder, mut honest] = meshes.each_ref().map(|mesh| open(mesh, "x"));
    let mut senders = Vec::new();
    for channel in [&mut victim, &mut flooder, &mut honest] {
        for _ in 0..2 {
            if let ChannelEvent::Up(peer, sender) = event(channel).await
                && peer == id(0)
            {
                senders.push(sender);
            }
        }
    }
    senders[0].send_bulk(fill(0, 0, usize::MAX));
    until(|| flooder.traffic(id(0)).frames_sent > 20_000).await;
    senders[1].send("honest");
    until(|| victim.traffic(id(2)).frames_received == 1).await;
    assert!(victim.traffic(id(1)).frames_received < 2000);
    assert_eq!([frame(&mut victim).await, frame(&mut victim).await], ["", "honest"]);
}

#[tokio::test]
async fn endless_bulk_shuts_out_neither_short_frames_nor_other_channels() {
    let [a, b] = configs().map(start);
    let (x, mut far_x) = join(&a, &b, "x").await;
    let (y, mut far_y) = join(&a, &b, "y").await;
    x.sender.send_bulk(fill(0, 100_000, usize::MAX));
    frame(&mut far_x.channel).await;
    x.sender.send("short");
    while frame(&mut far_x.channel).await != "short" {}
    far_x.channel.ban(id(0));
    y.sender.send_bulk(fill(1, 100_000, 3));
    for _ in 0..3 {
        assert_eq!(frame(&mut far_y.channel).await[0], 1);
    }
}

#[tokio::test]
async fn a_frame_that_cannot_be_made_resets_the_link() {
    struct Unreadable;
    impl Bulk for Unreadable {
        fn next_frame(&mut self, _: &mut Vec<u8>) -> io::Result<bool> {
            Err(io::Error::other("the disk is gone"))
        }
    }
    let warnings = Warnings::capture();
    let [a, b] = configs().map(start);
    let (mut near, mut far) = join(&a, &b, "x").await;
    for case in 0..3 {
        match case {
            0 => near.sender.send_bulk(Box::new(Unreadable)),
            1 => near.sender.send_bulk(fill(0, (256 << 10) + 65, 1)),
            _ => near.sender.send(vec![0; (256 << 10) + 65]),
        }
        for end in [&mut near, &mut far] {
            assert_eq!(down(&mut end.channel).await, Absence::LinkLost);
            end.sender = up(&mut end.channel).await;
        }
    }
    assert_eq!(warnings.count("the disk is gone"), 1);
    near.sender.send_bulk(fill(0, (256 << 10) + 64, 1));
    assert_eq!(frame(&mut far.channel).await.len(), (256 << 10) + 64);
}

#[tokio::test]
async fn uploads_keep_to_their_limit() {
    let [mut a, b] = configs();
    a.upload = Some(limiter(2_000_000));
    let began = Instant::now();
    let [a, b] = [a, b].map(start);
    let (near, mut far) = join(&a, &b, "x").await;
    near.sender.send_bulk(fill(1, 100_000, 4));
    let read = async {
        for _ in 0..4 {
            assert_eq!(frame(&mut far.channel).await, [1; 100_000][..]);
        }
    };
    tokio::join!(soon(near.channel.flush()), read);
    assert!(began.elapsed() >= Duration::from_millis(200));
    assert_eq!(near.channel.traffic(id(1)).frames_sent, 4);
}

#[tokio::test]
async fn short_frames_and_heartbeats_pass_bulk_that_waits_for_the_limit() {
    let [mut a, mut b] = configs();
    a.upload = Some(limiter(1));
    [a.heartbeat, b.heartbeat] = [Duration::from_millis(100); 2];
    let [a, b] = [a, b].map(start);
    let (near, mut far) = join(&a, &b, "x").await;
    let item = fill(1, 100_000, 1);
    let drawn = item.drawn.clone();
    near.sender.send_bulk(item);
    until(|| drawn.load(SeqCst) == 1).await;
    near.sender.send("short");
    assert_eq!(frame(&mut far.channel).await, "short");
    let before = b.links()[0].traffic.frames_received;
    until(|| b.links()[0].traffic.frames_received > before).await;
    assert!(far.channel.try_recv().is_none());
}

#[tokio::test]
async fn a_limiter_is_shared_and_saves_up_little() {
    let limiter = limiter(1_000_000);
    limiter.acquire(1).await;
    tokio::time::sleep(Duration::from_millis(50)).await;
    let began = Instant::now();
    tokio::join!(limiter.acquire(200_000), limiter.acquire(200_000));
    // Less the burst, and the most that a late wake-up may make good.
    assert!(began.elapsed() >= Duration::from_millis(400 - 20 - 250));
}
