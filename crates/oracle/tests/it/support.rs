use std::path::Path;

use bucketline_net::{PublicKey, SecretKey};
use bucketline_oracle::text::Text;
use bucketline_oracle::{Cells, Feed, KeyList, Precision, Table, TableOptions, Value};
use bucketline_protocol::{PeerId, ProtocolKind, Settings};
use proptest::test_runner::{Config, RngSeed};

pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

pub fn settings(peers: usize, faults: usize, liars: usize) -> Settings {
    Settings::new(ProtocolKind::Witness, peers, Some(faults), Some(liars)).unwrap()
}

pub fn feed(keys: &[&str]) -> Feed {
    Feed::new("rates", KeyList::new(keys).unwrap(), Precision::default())
}

pub fn cells(units: &[Option<i64>]) -> Cells {
    units.iter().map(|units| Value::from_units((*units)?)).collect()
}

pub fn peer(number: usize) -> PeerId {
    PeerId::from_number(number).unwrap()
}

pub fn secret(number: usize) -> SecretKey {
    SecretKey::from_seed([number as u8; 32])
}

pub fn public_keys(peers: usize) -> Vec<PublicKey> {
    (1..=peers).map(|number| secret(number).public()).collect()
}

pub fn key_list(bytes: &[u8]) -> Result<KeyList, String> {
    let text = Text::decode(Path::new("keys.txt"), bytes, None).map_err(|e| e.to_string())?;
    KeyList::parse(&text).map_err(|error| error.to_string())
}

pub fn table(bytes: &[u8], feed: &Feed, options: &TableOptions) -> Result<Table, String> {
    let text = Text::decode(Path::new("t.csv"), bytes, options.encoding);
    Table::parse(&text.map_err(|e| e.to_string())?, feed, options).map_err(|e| e.to_string())
}

#[track_caller]
pub fn assert_mentions(message: impl ToString, parts: &[&str]) {
    let message = message.to_string();
    for part in parts {
        assert!(message.contains(part), "{part:?} is not in: {message}");
    }
}
