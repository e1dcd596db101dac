//! Sessions: when they begin and end, and what they carry.

use std::sync::Arc;

use bucketline_net::{Absence, ChannelEvent, FRAME_HEADER_BYTES, MAX_CHANNELS, OpenError, Terms};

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

#[tokio::test]
async fn channels_share_a_link_and_keep_their_frames_apart() {
    let [a, b] = configs().map(start);
    // Opened on one side only, so that the two number their channels differently.
    let mut lonely = open(&a, "lonely");
    let (x, mut far_x) = join(&a, &b, "x").await;
    let (mut y, far_y) = join(&a, &b, "y").await;
    x.sender.send("for x");
    far_y.sender.send("for y");
    assert_eq!(frame(&mut far_x.channel).await, "for x");
    assert_eq!(frame(&mut y.channel).await, "for y");
    assert!(lonely.try_recv().is_none());
}

#[tokio::test]
async fn a_peer_on_other_terms_is_absent_until_it_agrees() {
    let warnings = Warnings::capture();
    let [a, b] = configs().map(start);
    let mut near = a.open("x", [("length", "8"), ("version", "v1")]).unwrap();
    for _ in 0..3 {
        let mut far = b.open("x", [("length", "9\n"), ("version", "v1")]).unwrap();
        assert!(matches!(down(&mut far).await, Absence::TermsDiffer(_)));
    }
    let how = r#"length is "9\n" there and "8" here"#;
    assert_eq!(down(&mut near).await, Absence::TermsDiffer(how.into()));
    let _far = b.open("x", [("version", "v1"), ("length", "8")]).unwrap();
    up(&mut near).await;
    assert_eq!(warnings.count(&format!(r#"peer 2 is left out of "x": {how}"#)), 1);
}

#[tokio::test]
async fn the_largest_frame_is_a_term() {
    let [a, mut b] = configs();
    b.max_frame = 1000;
    let [a, b] = [a, b].map(start);
    let (mut near, _far) = (open(&a, "x"), open(&b, "x"));
    assert!(down(&mut near).await.to_string().starts_with(r#"the largest frame is "1000""#));
}

#[tokio::test]
async fn no_frame_crosses_into_a_later_session() {
    let [a, b] = configs().map(start);
    let (old, mut far) = join(&a, &b, "x").await;
    far.sender.send("in flight to the old opening");
    old.sender.send("last words");
    old.sender.send_bulk(fill(1, 10, 1));
    drop(old.channel);
    let mut near = open(&a, "x");
    let sender = up(&mut near).await;
    old.sender.send("too late");
    sender.send("new");

    assert_eq!(frame(&mut far.channel).await, "last words");
    assert_eq!(down(&mut far.channel).await, Absence::Closed);
    assert!(!old.sender.is_up() && !far.sender.is_up());
    far.sender.send("too late");
    up(&mut far.channel).await.send("new too");
    assert_eq!(frame(&mut far.channel).await, "new");
    assert_eq!(frame(&mut near).await, "new too");
}

/// Each session numbers its frames from 0 under a tag of its own, while channels reopen and links
/// reset. Whatever arrives in one session must be the start of one such series.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn sessions_stay_whole_under_churn() {
    let meshes = configs::<2>().map(start);
    let churn = |mesh: bucketline_net::Mesh, reopen_every: u32| async move {
        let mut channel = open(&mesh, "x");
        let (mut sender, mut tag, mut last_tag, mut next) = (None, 0u32, 0, 0);
        let mut frames = 0;
        loop {
            match soon(channel.recv()).await {
                ChannelEvent::Up(_, fresh) => {
                    (tag, next) = (tag + 1, 0);
                    (0..40u32).for_each(|n| fresh.send([tag, n].map(u32::to_be_bytes).concat()));
                    assert!(sender.replace(fresh).is_none());
                }
                ChannelEvent::Down(..) => sender = None,
                ChannelEvent::Frame(_, frame) => {
                    let word = |at: usize| u32::from_be_bytes(frame[at..][..4].try_into().unwrap());
                    assert!(sender.is_some());
                    assert_eq!(word(4), next);
                    assert!(if next == 0 { word(0) > last_tag } else { word(0) == last_tag });
                    (last_tag, next, frames) = (word(0), next + 1, frames + 1);
                    if frames == 3000 {
                        return;
                    } else if frames % 500 == 0 {
                        mesh.reset_links();
                    } else if frames % reopen_every == 0 {
                        drop(channel);
                        (channel, sender) = (open(&mesh, "x"), None);
                    }
                }
            }
        }
    };
    let a = tokio::spawn(churn(meshes[0].clone(), 17));
    let b = tokio::spawn(churn(meshes[1].clone(), 29));
    let (first, _, other) = futures_util::future::select_all([a, b]).await;
    other[0].abort();
    first.unwrap();
}

#[tokio::test]
async fn closed_channels_leave_nothing_behind() {
    let [a, b] = configs().map(start);
    for round in 0..MAX_CHANNELS + 10 {
        let (near, _far) = join(&a, &b, &round.to_string()).await;
        let item = fill(0, 10, usize::MAX);
        let drawn = item.drawn.clone();
        near.sender.send_bulk(item);
        drop(near.channel);
        assert_eq!(Arc::strong_count(&drawn), 1);
    }
    assert_eq!(a.links()[0].reconnects, 0);
}

#[tokio::test]
async fn opening_is_refused_past_its_limits() {
    let [a] = configs().map(start);
    let try_open = |name: &str| a.open(name, [("length", "1")]);
    assert!(matches!(try_open(&"n".repeat(70_000)), Err(OpenError::TooLarge)));
    assert!(matches!(a.open("x", [("a", "b"); 32]), Err(OpenError::TooLarge)));
    let mut all: Vec<_> = (0..MAX_CHANNELS).map(|n| open(&a, &n.to_string())).collect();
    assert!(matches!(try_open("0"), Err(OpenError::InUse(_))));
    assert!(matches!(try_open("one more"), Err(OpenError::TooMany)));
    all.pop();
    assert!(try_open("one more").is_ok());
}

#[tokio::test]
async fn a_banned_peer_is_discarded_on_that_channel_alone() {
    let [a, b] = configs().map(start);
    let (x, mut far_x) = join(&a, &b, "x").await;
    let (y, mut far_y) = join(&a, &b, "y").await;
    x.sender.send_bulk(fill(1, 200_000, 20));
    until(|| far_x.channel.traffic(id(0)).frames_received > 0).await;
    far_x.channel.ban(id(0));
    soon(x.channel.close()).await;
    let _reopened = open(&a, "x");
    y.sender.send("still heard");
    assert_eq!(frame(&mut far_y.channel).await, "still heard");
    assert!(far_x.channel.try_recv().is_none());
}

#[tokio::test]
async fn a_link_speaks_the_newest_version_that_both_ends_know() {
    for (versions, spoken) in [([2, 2], 2), ([1, 2], 1), ([2, 1], 1)] {
        let mut configs = configs::<2>();
        configs.iter_mut().zip(versions).for_each(|(config, it)| config.wire_version = it);
        let meshes = configs.map(start);
        let terms = Terms::from([("length", "1")]).note("mood", "fine");
        let mut channels = meshes.each_ref().map(|mesh| mesh.open("x", terms.clone()).unwrap());
        for channel in &mut channels {
            let sender = up(channel).await;
            assert_eq!(sender.opening().wire_version, spoken);
            assert_eq!(sender.opening().get("mood"), (spoken == 2).then_some("fine"));
        }
    }
}

#[tokio::test]
async fn a_peer_sees_what_another_has_open() {
    let [a, b] = configs().map(start);
    let mut changes = a.watch_openings();
    let far = open(&b, "wanted");
    while a.openings().is_empty() {
        soon(changes.changed()).await.unwrap();
    }
    let [opening] = &a.openings()[..] else { panic!("one channel is open") };
    assert_eq!((opening.peer, &*opening.name, opening.get("length")), (id(1), "wanted", Some("1")));
    assert!(!a.is_open("wanted") && b.is_open("wanted"));
    drop(far);
    while !a.openings().is_empty() {
        soon(changes.changed()).await.unwrap();
    }
}
