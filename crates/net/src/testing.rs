//! What the unit tests share.

use proptest::test_runner::{Config, RngSeed};

use crate::{Listener, SecretKey, Service};

pub(crate) fn seeded() -> Config {
    Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

/// The bytes that the fixture files give for `label`.
pub(crate) fn pinned(label: &str) -> Vec<u8> {
    let files = [
        include_str!("../tests/fixtures/wire-1.txt"),
        include_str!("../tests/fixtures/wire-2.txt"),
    ];
    let mut lines = files.into_iter().flat_map(str::lines);
    let digits = lines.find_map(|line| line.strip_prefix(label)?.strip_prefix(':'));
    hex::decode(digits.expect("the label is in the file").replace(' ', "")).unwrap()
}

pub(crate) fn key(seed: u8) -> SecretKey {
    SecretKey::from_seed([seed; 32])
}

/// The address of a mesh listener that holds `key(1)`, knows `key(2)`, and must accept nobody.
pub(crate) fn refusing_listener() -> (String, tokio::task::JoinHandle<()>) {
    let socket = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let known = [(key(2).public(), ())];
    let mut listener = Listener::new(socket, &key(1), known, &[Service::Mesh]).unwrap();
    let address = listener.local_addr().unwrap().to_string();
    (address, tokio::spawn(async move { drop(listener.accept().await) }))
}
