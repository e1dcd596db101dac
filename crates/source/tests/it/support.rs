//! What the tests share.

use std::net::{SocketAddr, TcpListener};
use std::time::Duration;

use bucketline_net::SecretKey;
use bucketline_protocol::{BitRange, PeerId, machine::Runs};
use bucketline_source::server::{Content, Counters, Server, ServerOptions};
use bucketline_source::{
    Delivery, Digest, ErrorKind, ObjectName, Provenance, RandomArray, Reader, Source, SourceError,
    SourceOptions, Usage,
};
use bytes::Bytes;
use tokio_util::task::AbortOnDropHandle;

/// Reached only by a hang.
const PATIENCE: Duration = Duration::from_secs(120);

pub const SERVER: u8 = 100;
pub const OPERATOR: u8 = 101;

/// Peers hold keys 1 to 4.
pub fn key(number: u8) -> SecretKey {
    SecretKey::from_seed([number; 32])
}

pub fn name(text: &str) -> ObjectName {
    text.parse().unwrap()
}

pub fn noise(bytes: usize, seed: u64) -> Bytes {
    let mut data = vec![0; bytes];
    RandomArray::new(8 * bytes as u64, seed).fill(0, &mut data);
    data.into()
}

pub fn bytes(start: u64, end: u64) -> BitRange {
    BitRange::new(8 * start, 8 * end)
}

pub fn sha256(data: &[u8], provenance: Provenance) -> Digest {
    let value = ring::digest::digest(&ring::digest::SHA256, data);
    Digest::sha256(value.as_ref().try_into().unwrap(), provenance)
}

pub fn all(data: &Bytes) -> BitRange {
    BitRange::new(0, 8 * data.len() as u64)
}

pub fn options(change: impl FnOnce(&mut SourceOptions)) -> SourceOptions {
    let mut options = SourceOptions::default();
    options.timeout = PATIENCE;
    options.use_proxy_variables = false;
    change(&mut options);
    options
}

pub fn bind() -> TcpListener {
    TcpListener::bind("127.0.0.1:0").unwrap()
}

pub fn client(address: SocketAddr, number: u8, options: &SourceOptions) -> Source {
    Source::native(&address.to_string(), key(SERVER).public(), &key(number), options)
}

/// A source server, which stops when this is dropped.
pub struct Running {
    pub address: SocketAddr,
    pub counters: Counters,
    task: AbortOnDropHandle<()>,
}

impl Running {
    pub fn new(content: Content) -> Self {
        Self::on(bind(), content, |_| {})
    }

    pub fn on(
        socket: TcpListener,
        content: Content,
        change: impl FnOnce(&mut ServerOptions),
    ) -> Self {
        let mut options = ServerOptions::default();
        options.peers = (1..=4).map(|number| key(number).public()).collect();
        options.operator = Some(key(OPERATOR).public());
        change(&mut options);
        let server = Server::new(socket, &key(SERVER), content, options).unwrap();
        Self {
            address: server.local_addr().unwrap(),
            counters: server.counters(),
            task: AbortOnDropHandle::new(tokio::spawn(server.run(std::future::pending()))),
        }
    }

    pub async fn stop(self) {
        self.task.abort();
        self.task.await.unwrap_err();
    }

    pub fn client(&self, number: u8) -> Source {
        client(self.address, number, &options(|_| {}))
    }

    pub async fn open(&self, number: u8) -> Reader {
        self.client(number).open(None).await.unwrap()
    }

    pub fn counted(&self, number: usize) -> Usage {
        self.counters.snapshot(None).of(PeerId::from_number(number).unwrap())
    }
}

pub async fn soon<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, future).await.expect("it hangs")
}

pub async fn until(condition: impl Fn() -> bool) {
    soon(async {
        while !condition() {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    })
    .await;
}

pub async fn next_data(reader: &mut Reader) -> Result<(BitRange, Bytes), SourceError> {
    match soon(reader.next()).await? {
        Delivery::Data { range, body } => Ok((range, body)),
        other => panic!("{other:?} was not asked for"),
    }
}

/// Takes the parts of `ranges`, which must come in order and match `data`.
pub async fn expect(
    reader: &mut Reader,
    data: &Bytes,
    ranges: &[BitRange],
) -> Result<(), SourceError> {
    for mut left in ranges.iter().copied() {
        while !left.is_empty() {
            let (part, body) = next_data(reader).await?;
            assert!(part.start == left.start && part.fits(left.end), "{part:?} for {left:?}");
            assert!(body.len() <= 256 << 10 && body == all(data).slice(data, part), "{part:?}");
            left.start = part.end;
        }
    }
    Ok(())
}

/// Reads `ranges` and checks them against `data`.
pub async fn fetch(
    reader: &mut Reader,
    data: &Bytes,
    ranges: &[BitRange],
) -> Result<(), SourceError> {
    ranges.iter().for_each(|&range| reader.read(range));
    expect(reader, data, ranges).await
}

/// Takes the parts of `ranges`, which may come in any order and must match `data`.
pub async fn gather(
    reader: &mut Reader,
    data: &Bytes,
    ranges: &[BitRange],
) -> Result<(), SourceError> {
    let mut left = Runs::default();
    ranges.iter().for_each(|&range| left.insert(range));
    while !left.is_empty() {
        let (part, body) = next_data(reader).await?;
        assert!(left.covers(part) && body == all(data).slice(data, part), "{part:?}");
        left.remove(part);
    }
    Ok(())
}

/// Probes `bits` and checks them against `data`.
pub async fn probe(reader: &mut Reader, data: &Bytes, bits: &[u64]) -> Result<(), SourceError> {
    reader.probe(bits);
    let values = bits.iter().map(|&bit| all(data).bit(data, bit)).collect();
    assert!(soon(reader.next()).await? == Delivery::Bits { bits: bits.into(), values });
    Ok(())
}

/// Asserts the kind of a failure and a part of its message, and returns the message.
#[track_caller]
pub fn fails<T>(result: Result<T, SourceError>, kind: ErrorKind, words: &str) -> String {
    let error = result.err().expect("it should fail");
    assert!(error.kind() == kind && error.to_string().contains(words), "{error:?}");
    error.to_string()
}
