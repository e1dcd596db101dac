//! The hot paths of the state machines: `cargo bench --bench protocol`.

#[expect(dead_code, reason = "the tests use the rest of it")]
#[path = "../tests/it/network.rs"]
mod network;

use std::hint::black_box;

use bucketline_protocol::{
    BitRange, Fault, ProtocolKind, Settings,
    machine::{Form, Message, Roster},
};
use bytes::Bytes;
use criterion::{Criterion, Throughput};

use self::network::Scenario;

const DOWNLOAD_BYTES: u64 = 16 << 20;
const CHUNKS_PER_PEER: u64 = 256;

/// Every peer's side of a witness download, on one thread. The time includes making the data and
/// checking each copy; the throughput counts all copies.
fn download(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("witness");
    group.sample_size(10);
    for (name, peers, max_liars, faults) in [
        ("8 peers", 8, 0, &[][..]),
        ("8 peers, 2 crash", 8, 0, &[Fault::Crash; 2]),
        ("8 peers, 2 may lie", 8, 2, &[]),
        ("8 peers, 2 collude", 8, 2, &[Fault::Collude; 2]),
        ("16 peers", 16, 0, &[]),
        ("16 peers, 5 may lie", 16, 5, &[]),
        ("16 peers, 5 send garbage", 16, 5, &[Fault::Garbage; 5]),
    ] {
        let settings = Settings::new(ProtocolKind::Witness, peers, None, Some(max_liars));
        let mut scenario = Scenario::new(settings.expect("the budget fits"), DOWNLOAD_BYTES * 8);
        scenario.faults = faults.iter().copied().enumerate().collect();
        group.throughput(Throughput::Bytes(DOWNLOAD_BYTES * peers as u64));
        group.bench_function(name, |bencher| bencher.iter(|| scenario.check()));
    }
}

/// Dealing a roster as deep as the usual fault budget needs, and looking up all of it.
fn roster(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("roster");
    for peers in [8, 64, 256] {
        let (chunks, positions) = (peers as u64 * CHUNKS_PER_PEER, (peers - 1) / 3 + 1);
        let deal = || {
            let mut roster = Roster::new(black_box(peers), CHUNKS_PER_PEER);
            roster.reader(0, positions - 1);
            roster
        };
        group.throughput(Throughput::Elements(CHUNKS_PER_PEER * positions as u64));
        group.bench_function(format!("deal, {peers} peers"), |bencher| bencher.iter(deal));

        let mut roster = deal();
        group.throughput(Throughput::Elements(chunks));
        group.bench_function(format!("look up, {peers} peers"), |bencher| {
            bencher.iter(|| {
                for chunk in 0..chunks {
                    black_box(roster.reader(black_box(chunk), positions - 1));
                }
            });
        });
    }
}

fn messages(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("message");
    let body = vec![0xa5; Settings::DEFAULT_MESSAGE_BYTES - Settings::HEADER_BYTES];
    let range = BitRange::new(1 << 33, (1 << 33) + body.len() as u64 * 8);
    let pieces = (0..CHUNKS_PER_PEER).map(|run| run * 16..run * 16 + 5).collect();
    let digests = (0..CHUNKS_PER_PEER).map(|piece| (piece, [piece as u8; 32])).collect();
    for (name, message, body) in [
        ("the head of a full frame", Message::Data { label: Message::ANSWER, range }, &body[..]),
        ("a request of 256 runs", Message::Ask { form: Form::Body, pieces }, &[]),
        ("256 digests", Message::Digests(digests), &[]),
    ] {
        let frame = Bytes::from([&message.encode(), body].concat());
        group.bench_function(format!("encode {name}"), |bencher| {
            bencher.iter(|| black_box(&message).encode());
        });
        group.bench_function(format!("decode {name}"), |bencher| {
            bencher.iter(|| Message::decode(black_box(&frame)).expect("we encoded it"));
        });
    }
}

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    download(&mut criterion);
    roster(&mut criterion);
    messages(&mut criterion);
    criterion.final_summary();
}
