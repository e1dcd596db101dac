//! Who gets a connection, and what the others are told.

use std::time::Duration;

use bucketline_net::{
    Absence, ChannelEvent, Dialer, LARGEST_FRAME, ListenLimits, Listener, Mesh, MeshConfig,
    NetError, Service,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::mpsc;

use crate::support::*;

/// What the holder of `key(from)` meets when it dials index 0 and reads.
async fn refusal(from: usize, service: Service, address: &str) -> NetError {
    match Dialer::new(&key(from), service).dial(address, key(0).public()).await {
        Ok(connection) => soon(connection.split(100).0.recv()).await.unwrap_err(),
        Err(error) => error,
    }
}

#[tokio::test]
async fn an_unknown_key_gets_nothing_and_one_warning() {
    let warnings = Warnings::capture();
    let (config, address) = lone_config();
    let mesh = start(config);
    let _channel = open(&mesh, "x");
    for _ in 0..5 {
        assert!(matches!(refusal(9, Service::Mesh, &address).await, NetError::KeyRefused));
    }
    until(|| warnings.count(&key(9).public().to_string()) > 0).await;
    assert_eq!(warnings.count(""), 1);
    assert_eq!(mesh.links()[0].traffic.bytes_sent, 0);
}

#[tokio::test]
async fn a_member_in_the_place_of_another_is_still_itself() {
    let warnings = Warnings::capture();
    let [mut honest, mut impostor, _] = configs();
    honest.members[2].address = NOWHERE.into();
    impostor.key = key(2);
    impostor.members[1].key = key(2).public();
    impostor.members.pop();
    let [honest, impostor] = [honest, impostor].map(start);
    let (mut near, _far) = (open(&honest, "x"), open(&impostor, "x"));
    let mut seen = Vec::new();
    while seen.len() < 2 {
        match soon(near.recv()).await {
            ChannelEvent::Up(peer, _) => seen.push((peer, true)),
            ChannelEvent::Down(peer, Absence::Unreachable) if peer == id(1) => {
                seen.push((peer, false));
            }
            _ => {}
        }
    }
    seen.sort();
    assert_eq!(seen, [(id(1), false), (id(2), true)]);
    assert!(honest.links()[0].problem.as_ref().unwrap().contains(&key(2).public().to_string()));
    assert_eq!(warnings.count("cannot link to peer 2"), 1);
}

#[tokio::test]
async fn redialing_the_wrong_program_warns_once() {
    let warnings = Warnings::capture();
    let [other, config] = configs();
    other.listener.set_nonblocking(true).unwrap();
    let socket = tokio::net::TcpListener::from_std(other.listener).unwrap();
    let _mesh = start(config);
    for _ in 0..5 {
        let (mut stream, _) = soon(socket.accept()).await.unwrap();
        stream.write_all(b"HTTP/1.1 400 Bad Request\r\n\r\n").await.unwrap();
        let _ = soon(stream.read_to_end(&mut Vec::new())).await;
    }
    assert_eq!((warnings.count("is not a Bucketline program"), warnings.count("")), (1, 1));
}

#[tokio::test]
async fn only_the_operator_reaches_the_owner() {
    let (mut config, address) = lone_config();
    let (queue, mut operators) = mpsc::channel(4);
    config.operator = Some((key(5).public(), queue));
    let _mesh = start(config);
    assert!(matches!(refusal(1, Service::Control, &address).await, NetError::KeyRefused));
    assert!(matches!(refusal(5, Service::Mesh, &address).await, NetError::KeyRefused));
    assert!(matches!(refusal(1, Service::Source, &address).await, NetError::Service { .. }));

    let dialer = Dialer::new(&key(5), Service::Control);
    let (_reader, mut writer) = dialer.dial(&address, key(0).public()).await.unwrap().split(100);
    writer.send(b"status").await.unwrap();
    let connection = soon(operators.recv()).await.unwrap();
    assert_eq!(connection.remote_key(), key(5).public());
    assert_eq!(connection.split(100).0.recv().await.unwrap().unwrap(), "status");
}

/// The address of a listener that keeps every connection it accepts.
fn listen(change: impl FnOnce(&mut ListenLimits)) -> String {
    let (socket, address) = bind();
    let mut limits = ListenLimits::default();
    change(&mut limits);
    let listener = Listener::new(socket, &key(0), [(key(1).public(), ())], &[Service::Source]);
    let mut listener = listener.unwrap().with_limits(limits);
    tokio::spawn(async move {
        let mut kept = Vec::new();
        loop {
            kept.push(listener.accept().await);
        }
    });
    address
}

#[tokio::test]
async fn idle_strangers_are_capped_and_make_way_for_a_member() {
    let address = listen(|limits| {
        (limits.unauthenticated, limits.grace) = (4, Duration::from_millis(20));
        limits.deadline = PATIENCE * 2;
    });
    let mut strangers = Vec::new();
    for _ in 0..10 {
        strangers.push(TcpStream::connect(&address).await.unwrap());
    }
    Dialer::new(&key(1), Service::Source).dial(&address, key(0).public()).await.unwrap();
    for stranger in &mut strangers[..7] {
        assert_eq!(soon(stranger.read(&mut [0])).await.unwrap(), 0);
    }
    assert!(strangers[7..].iter().all(|stranger| stranger.try_read(&mut [0]).is_err()));
}

#[tokio::test]
async fn a_handshake_has_a_deadline() {
    let address = listen(|limits| limits.deadline = Duration::from_millis(20));
    let mut stranger = TcpStream::connect(address).await.unwrap();
    assert_eq!(soon(stranger.read(&mut [0])).await.unwrap(), 0);
}

#[tokio::test]
async fn a_dial_takes_a_name_and_explains_a_bad_address() {
    let dialer = Dialer::new(&key(1), Service::Source);
    let address = listen(|_| {}).replace("127.0.0.1", "localhost");
    dialer.dial(&address, key(0).public()).await.unwrap();
    let error = dialer.dial("127.0.0.1", key(0).public()).await.unwrap_err();
    assert!(error.is_permanent() && error.to_string().contains("host:port"));
}

#[tokio::test]
async fn bad_settings_are_refused() {
    let refused = |change: fn(&mut MeshConfig), complaint: &str| {
        let (mut config, _) = lone_config();
        change(&mut config);
        let error = Mesh::start(config).unwrap_err().to_string();
        assert!(error.contains(complaint), "{error}");
    };
    refused(|config| config.id = id(2), "no peer 3");
    refused(|config| config.key = key(1), "not the one");
    refused(|config| config.members[1].key = key(0).public(), "listed twice");
    refused(|config| config.max_frame = LARGEST_FRAME + 1, "largest frame");
    refused(|config| config.heartbeat = Duration::ZERO, "heartbeat");
}
