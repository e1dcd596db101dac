//! A cluster of meshes in one process, and ways to wait on it.

use std::cell::RefCell;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use bucketline_net::{
    Absence, Bulk, Channel, ChannelEvent, Dialer, FrameReader, FrameWriter, Member, Mesh,
    MeshConfig, SecretKey, Sender, Service,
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

/// Keys differ between tests, so a redial that meets another test on a reused port cannot link.
pub fn key(index: usize) -> SecretKey {
    let mut hasher = DefaultHasher::new();
    (std::process::id(), std::thread::current().id()).hash(&mut hasher);
    let mut seed = [index as u8 + 1; 32];
    seed[..8].copy_from_slice(&hasher.finish().to_be_bytes());
    SecretKey::from_seed(seed)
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

/// Peer index 1 played by hand, on a link to index 0.
pub struct Puppet {
    pub reader: FrameReader,
    pub writer: FrameWriter,
}

impl Puppet {
    /// Dials and says hello; also returns the answer.
    pub async fn greet(address: &str, incarnation: u64, attempt: u64) -> (Self, Bytes) {
        let dialer = Dialer::new(&key(1), Service::Mesh);
        let connection = dialer.dial(address, key(0).public()).await.unwrap();
        let (mut reader, mut writer) = connection.split(4 << 20);
        let hello = [&[1][..], &incarnation.to_be_bytes(), &attempt.to_be_bytes()].concat();
        writer.send(&hello).await.unwrap();
        let answer = soon(reader.recv()).await.unwrap().unwrap();
        (Self { reader, writer }, answer)
    }

    /// Waits for the other end to drop the connection.
    pub async fn dropped(mut self) {
        while let Ok(Some(_)) = soon(self.reader.recv()).await {}
    }
}

/// The message that opens a channel on the terms of [`open`].
pub fn opening(number: u64, name: &str) -> Vec<u8> {
    let mut message = [&[4][..], &number.to_be_bytes()].concat();
    for text in [name, "length", "1", "the largest frame", "262208"] {
        message.extend((text.len() as u16).to_be_bytes());
        message.extend(text.as_bytes());
    }
    message
}

/// Index 0 of a pair whose other member cannot be dialed, and its address.
pub fn lone_config() -> (MeshConfig, String) {
    let [mut config, _] = configs();
    config.members[1].address = NOWHERE.into();
    let address = config.members[0].address.clone();
    (config, address)
}

thread_local! {
    static LOG: RefCell<String> = RefCell::default();
}

/// The warnings of this thread, which runs all the tasks of one test.
pub struct Warnings;

impl Warnings {
    pub fn capture() -> Self {
        let subscriber = tracing_subscriber::fmt().with_max_level(tracing::Level::WARN);
        // Only the first test to get here installs it.
        let _ = subscriber.with_ansi(false).with_writer(|| Self).try_init();
        LOG.take();
        Self
    }

    pub fn count(&self, text: &str) -> usize {
        LOG.with_borrow(|log| log.lines().filter(|line| line.contains(text)).count())
    }
}

impl io::Write for Warnings {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        LOG.with_borrow_mut(|log| log.push_str(&String::from_utf8_lossy(bytes)));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
