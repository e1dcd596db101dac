//! Links come up in any order and come back after any fault.

use std::time::Duration;

use bucketline_net::{Absence, ChannelEvent, MeshConfig};

use crate::support::*;

#[tokio::test]
async fn a_cluster_links_up_without_a_flap() {
    let meshes = configs::<8>().map(start);
    for channel in &mut meshes.each_ref().map(|mesh| open(mesh, "x")) {
        for _ in 1..8 {
            up(channel).await;
        }
    }
    assert!(meshes.iter().flat_map(|mesh| mesh.links()).all(|it| it.up && it.reconnects == 0));
}

#[tokio::test]
async fn either_peer_may_start_late_and_be_out_of_reach() {
    for (early, late) in [(0, 1), (1, 0)] {
        let mut pair = configs::<2>().map(Some);
        let mut config = pair[early].take().unwrap();
        config.members[late].address = NOWHERE.into();
        let first = start(config);
        let mut channel = open(&first, "x");
        assert!(matches!(soon(channel.recv()).await, ChannelEvent::Down(_, Absence::Unreachable)));
        assert!(first.links()[0].problem.as_ref().unwrap().contains("cannot connect"));
        let later = open(&first, "y").try_recv();
        assert!(matches!(later, Some(ChannelEvent::Down(_, Absence::Unreachable))));

        let second = start(pair[late].take().unwrap());
        let _far = open(&second, "x");
        assert!(matches!(soon(channel.recv()).await, ChannelEvent::Up(..)));
    }
}

#[tokio::test]
async fn crossed_dials_leave_one_link() {
    let [a, b] = configs();
    // Each dial is held at a gate until both have arrived.
    let gates = [(); 2].map(|()| bind());
    let targets = a.members.iter().map(|member| member.address.clone()).collect::<Vec<_>>();
    let [a, b] = [a, b].map(|mut config| {
        (0..2).for_each(|index| config.members[index].address = gates[index].1.clone());
        start(config)
    });
    let mut held = Vec::new();
    for (socket, _) in gates {
        socket.set_nonblocking(true).unwrap();
        held.push(
            soon(tokio::net::TcpListener::from_std(socket).unwrap().accept()).await.unwrap().0,
        );
    }
    let mut relays = tokio::task::JoinSet::new();
    for (mut stream, target) in held.into_iter().zip(targets) {
        let mut onward = tokio::net::TcpStream::connect(target).await.unwrap();
        relays.spawn(async move { tokio::io::copy_bidirectional(&mut stream, &mut onward).await });
    }
    let (near, mut far) = join(&a, &b, "x").await;
    soon(relays.join_next()).await;
    near.sender.send("over the survivor");
    assert_eq!(frame(&mut far.channel).await, "over the survivor");
    assert_eq!((a.links()[0].reconnects, b.links()[0].reconnects), (0, 0));
}

#[tokio::test]
async fn a_restarted_peer_rejoins_from_its_old_address_or_a_new_one() {
    for (stays, restarts, moves) in [(0, 1, false), (1, 0, false), (0, 1, true), (1, 0, true)] {
        let pair = configs::<2>();
        let members = pair[0].members.clone();
        let old_socket = pair[restarts].listener.try_clone().unwrap();
        let mut meshes = pair.map(|config| Some(start(config)));
        let (survivor, victim) = (meshes[stays].take().unwrap(), meshes[restarts].take().unwrap());
        let (mut near, _far) = join(&survivor, &victim, "x").await;
        drop(victim);
        assert_eq!(down(&mut near.channel).await, Absence::LinkLost);

        let socket = if moves { bind().0 } else { old_socket };
        let reborn = start(MeshConfig::new(id(restarts), key(restarts), members, socket));
        let mut far = open(&reborn, "x");
        up(&mut far).await.send("back");
        up(&mut near.channel).await;
        assert_eq!(frame(&mut near.channel).await, "back");
        assert_eq!(survivor.links()[0].reconnects, 1);
    }
}

#[tokio::test]
async fn a_new_attempt_replaces_a_link_that_still_looks_alive_and_a_twin_does_not() {
    let (mut config, address) = lone_config();
    config.heartbeat = PATIENCE;
    let mesh = start(config);
    let (mut current, _) = Puppet::greet(&address, 7, 1).await;
    for attempt in [0, 1] {
        assert_eq!(Puppet::greet(&address, 7, attempt).await.1, [3][..]);
    }
    for (incarnation, attempt) in [(7, 2), (8, 0)] {
        let (next, answer) = Puppet::greet(&address, incarnation, attempt).await;
        assert_eq!(answer, [2][..]);
        std::mem::replace(&mut current, next).dropped().await;
    }
    assert_eq!(mesh.links()[0].reconnects, 2);
}

#[tokio::test]
async fn reset_links_heal_into_fresh_sessions() {
    let [a, b] = configs().map(start);
    let (mut near, mut far) = join(&a, &b, "x").await;
    for mesh in [&a, &b, &a] {
        mesh.reset_links();
        near.sender.send("lost");
        for end in [&mut near, &mut far] {
            let mut event = event(&mut end.channel).await;
            if matches!(event, ChannelEvent::Frame(..)) {
                event = soon(end.channel.recv()).await;
            }
            assert!(matches!(event, ChannelEvent::Down(_, Absence::LinkLost)));
            end.sender = up(&mut end.channel).await;
        }
        near.sender.send("healed");
        assert_eq!(frame(&mut far.channel).await, "healed");
    }
}

#[tokio::test]
async fn a_silent_link_is_dropped_though_we_keep_beating() {
    let warnings = Warnings::capture();
    let (mut config, address) = lone_config();
    config.heartbeat = Duration::from_millis(30);
    let mesh = start(config);
    let (mut puppet, _) = Puppet::greet(&address, 1, 0).await;
    for _ in 0..12 {
        assert_eq!(soon(puppet.reader.recv()).await.unwrap().unwrap(), [0][..]);
        puppet.writer.send(&[0]).await.unwrap();
    }
    puppet.dropped().await;
    assert!(!mesh.links()[0].up);
    assert_eq!(warnings.count("dropped the link to peer 2: nothing arrived for 240ms"), 1);
}

#[tokio::test]
async fn shutdown_delivers_everything_queued() {
    let [a, b] = configs().map(start);
    let (near, mut far) = join(&a, &b, "x").await;
    // The one that leaves has unread frames, which must not turn its close into a reset.
    far.sender.send_bulk(fill(0, 200_000, usize::MAX));
    near.sender.send_bulk(fill(1, 200_000, 30));
    let read = async {
        for _ in 0..30 {
            assert_eq!(frame(&mut far.channel).await.len(), 200_000);
        }
        assert_eq!(down(&mut far.channel).await, Absence::LinkLost);
    };
    tokio::join!(soon(a.shutdown(PATIENCE * 2)), read);
}
