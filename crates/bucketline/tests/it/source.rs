//! `bucketline-source` as a process.

use bucketline_net::SecretKey;
use bucketline_node::cluster::Cluster;
use bucketline_protocol::{BitRange, PeerId};
use bucketline_source::{Delivery, RandomArray, Source, SourceOptions};
use rustix::process::Signal;

use crate::{
    cluster::SOURCE,
    support::{Sandbox, eventually, finish},
};

const FLAGS: &str = "--config c/cluster.toml --listen 127.0.0.1:0";

fn cluster() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.bucketline("init --dir c --peers 2").exits(0);
    sandbox
}

#[tokio::test]
async fn it_serves_a_seeded_array_keeps_the_score_and_stops_in_mid_stream() {
    let sandbox = cluster();
    let process =
        sandbox.start(SOURCE, &format!("{FLAGS} --random 8000005bits --seed 9 --rate 1kB"));
    let address = eventually("the address", || {
        Some(process.stderr().split_once("seed 9 on ")?.1.split_once('\n')?.0.to_owned())
    });
    let cluster = Cluster::load(sandbox.path("c/cluster.toml")).unwrap();
    let client = |owner| {
        let key = SecretKey::load(cluster.key_path(owner)).unwrap();
        Source::native(&address, cluster.sources()[0].public_key(), &key, &SourceOptions::default())
    };

    let (tail, mut expected) = (BitRange::new(7_999_992, 8_000_005), vec![0; 2]);
    RandomArray::new(tail.end, 9).fill(tail.first_byte(), &mut expected);
    let mut reader = client("peer-2").open(None).await.unwrap();
    reader.read(tail);
    assert_eq!(reader.next().await, Ok(Delivery::Data { range: tail, body: expected.into() }));
    let counts = client("operator").counts(None).await.unwrap();
    assert_eq!(counts.of(PeerId::from_index(1)).bits, 13);

    let mut slow = client("peer-1").open(None).await.unwrap();
    slow.read(BitRange::new(0, tail.end));
    slow.next().await.unwrap();
    process.signal(Signal::TERM);
    process.finish().exits(0).says("peer 2 drew 13 bits");
}

#[tokio::test]
async fn with_digests_it_offers_the_sha256_of_its_file() {
    let sandbox = cluster();
    sandbox.write("abc", "abc");
    let process = sandbox.start(SOURCE, &format!("{FLAGS} --file abc --digests"));
    let address = eventually("the address", || {
        Some(process.stderr().split_once("\"abc\" on ")?.1.split_once('\n')?.0.to_owned())
    });
    let cluster = Cluster::load(sandbox.path("c/cluster.toml")).unwrap();
    let (server, key) = (cluster.sources()[0].public_key(), cluster.key_path("peer-1"));
    let key = SecretKey::load(key).unwrap();
    let source = Source::native(&address, server, &key, &SourceOptions::default());
    assert_eq!(
        source.open(None).await.unwrap().info().digest.unwrap().to_string(),
        "sha256:ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad"
    );
}

#[test]
fn bad_settings_exit_2_and_name_the_cause() {
    let sandbox = cluster();
    for (flags, cause) in [
        ("", "--file"),
        ("--file absent.bin", "cannot serve absent.bin"),
        ("--file c", "not a regular file"),
        ("--dir c/cluster.toml", "cannot serve c/cluster.toml"),
        ("--random 1 --dir c", "cannot be used with"),
        ("--random 1 --rate 0", "above zero"),
        ("--random 1 --fault crash", "choose from slow=DURATION"),
        ("--random 1 --id 2", "there is no source 2"),
        ("--random 1 --key c/keys/peer-1.key", "wrong key for source 1"),
    ] {
        finish(&mut sandbox.command(SOURCE, &format!("{FLAGS} {flags}"))).exits(2).says(cause);
    }
}
