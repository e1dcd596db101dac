//! A cluster of meshes in one process, and ways to wait on it.

use std::io;
use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use bucketline_net::{
    Absence, Bulk, Channel, ChannelEvent, Member, Mesh, MeshConfig, SecretKey, Sender,
};
use bucketline_protocol::PeerId;
use bytes::Bytes;

/// Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// An address that refuses every dial: nothing can listen on port 0.
pub const NOWHERE: &str = "127.0.0.1:0";

pub fn id(index: usize) -> PeerId {
    PeerId::from_index(index)
}

pub fn key(index: usize) -> SecretKey {
    SecretKey::from_seed([index as u8 + 1; 32])
}

pub fn bind() -> (TcpListener, String) {
    let socket = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = socket.local_addr().unwrap().to_string();
    (socket, address)
}

pub fn configs<const N: usize>() -> [MeshConfig; N] {
    let sockets = [(); N].map(|()| bind());
    let member =
        |index: usize| Member { address: sockets[index].1.clone(), key: key(index).public() };
    let members: Vec<_> = (0..N).map(member).collect();
    let mut indices = 0..;
    sockets.map(|(socket, _)| {
        let index = indices.next().unwrap();
        MeshConfig::new(id(index), key(index), members.clone(), socket)
    })
}

pub fn start(config: MeshConfig) -> Mesh {
    Mesh::start(config).unwrap()
}

pub fn open(mesh: &Mesh, name: &str) -> Channel {
    mesh.open(name, [("length", "1")]).unwrap()
}

pub async fn soon<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, future).await.expect("timed out")
}

pub async fn until(mut condition: impl FnMut() -> bool) {
    soon(async {
        while !condition() {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    })
    .await;
}

/// The next event that is not about a failed dial.
pub async fn event(channel: &mut Channel) -> ChannelEvent {
    loop {
        match soon(channel.recv()).await {
            ChannelEvent::Down(_, Absence::Unreachable) => {}
            other => return other,
        }
    }
}

pub async fn up(channel: &mut Channel) -> Sender {
    match event(channel).await {
        ChannelEvent::Up(_, sender) => sender,
        other => panic!("expected Up, got {other:?}"),
    }
}

pub async fn frame(channel: &mut Channel) -> Bytes {
    match event(channel).await {
        ChannelEvent::Frame(_, frame) => frame,
        other => panic!("expected Frame, got {other:?}"),
    }
}

pub async fn down(channel: &mut Channel) -> Absence {
    match event(channel).await {
        ChannelEvent::Down(_, why) => why,
        other => panic!("expected Down, got {other:?}"),
    }
}

/// One side of a channel that is up.
pub struct End {
    pub channel: Channel,
    pub sender: Sender,
}

pub async fn join(a: &Mesh, b: &Mesh, name: &str) -> (End, End) {
    let (mut a, mut b) = (open(a, name), open(b, name));
    (End { sender: up(&mut a).await, channel: a }, End { sender: up(&mut b).await, channel: b })
}

/// A bulk item of equal frames, which counts how many have been drawn.
pub struct Fill {
    frame: Vec<u8>,
    frames: usize,
    pub drawn: Arc<AtomicUsize>,
}

pub fn fill(byte: u8, length: usize, frames: usize) -> Box<Fill> {
    Box::new(Fill { frame: vec![byte; length], frames, drawn: Arc::default() })
}

impl Bulk for Fill {
    fn next_frame(&mut self, buffer: &mut Vec<u8>) -> io::Result<bool> {
        let more = self.drawn.load(SeqCst) < self.frames;
        if more {
            self.drawn.fetch_add(1, SeqCst);
            buffer.extend_from_slice(&self.frame);
        }
        Ok(more)
    }
}
