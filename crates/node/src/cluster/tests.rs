use bucketline_net::SecretKey;
use bucketline_protocol::{ProtocolKind, Segmenting};

use super::*;

fn key(seed: u8) -> PublicKey {
    SecretKey::from_seed([seed; 32]).public()
}

fn sample(settings: Settings) -> Cluster {
    let member =
        |role, id, n: u8| Member::new(role, id, format!("host-{n}:7000").parse().unwrap(), key(n));
    let mut members: Vec<_> = (1..=4).rev().map(|n| member(Role::Peer, n.into(), n)).collect();
    members.push(member(Role::Source, 1, 9).with_listen("[::1]:7".parse().ok()));
    Cluster::new("etc/c.toml", settings, Some(key(0)), members).unwrap()
}

fn witness() -> Settings {
    Settings::new(ProtocolKind::Witness, 4, None, None).unwrap()
}

/// The error for the sample with its last `old` changed to `new`, which must name that line.
fn refusal(old: &str, new: &str) -> String {
    let mut text = sample(witness()).to_toml();
    let start = text.rfind(old).unwrap();
    text.replace_range(start..start + old.len(), new);
    let line = text[..start].matches('\n').count() + 1;
    let error = Cluster::parse(&text, "c.toml").unwrap_err().to_string();
    let place = format!("c.toml, line {line}: ");
    error.strip_prefix(&place).unwrap_or_else(|| panic!("{error} is not at {place}")).into()
}

#[test]
fn what_is_written_reads_back() {
    let random = Settings::new(ProtocolKind::TwoCycle, 4, None, None).unwrap();
    let choices =
        [Segmenting::Paper, Segmenting::Count(2), Segmenting::ExactTails { epsilon: 0.25 }];
    let others = [
        witness().with_max_message_bytes(300).unwrap(),
        witness(),
        witness().with_scaled_chunks(true),
        random,
    ];
    for settings in choices.map(|c| random.with_segmenting(c).unwrap()).into_iter().chain(others) {
        let text = sample(settings).to_toml();
        let read = Cluster::parse(&text, "etc/c.toml").unwrap();
        assert_eq!(read.settings(), settings);
        assert_eq!(read.to_toml(), text);
        assert_eq!(read.peer(PeerId::from_index(1)).public_key(), key(2));
        assert_eq!(read.key_path(&read.sources()[0].name()), Path::new("etc/keys/source.key"));
    }
}

#[test]
fn mistakes_are_refused_with_their_line() {
    let key_of = |seed| key(seed).to_string();
    for (old, new, cause) in [
        ("version = 1", "version = 2", "reads version 1"),
        ("liars = 0", "lairs = 0", "did you mean `liars`"),
        ("faults = 1", "faults = 4", "leave nobody honest"),
        ("faults = 1", "faults = -1", "expected a whole number"),
        ("liars = 0", "max-message = '1GiB'", "the largest message"),
        ("\"witness\"", "\"gossip\"", "unknown protocol"),
        ("id = 4", "id = 5", "must be 1 to 4"),
        ("id = 4", "id = 0", "must be 1 to 4"),
        ("id = 4", "id = 3", "duplicate id"),
        ("address", "adress", "did you mean `address`"),
        ("host-4", "HOST-9", "source 1 and peer 4 are both at host-9:7000"),
        ("host-4:7000", "host-4", "needs a port"),
        ("[::1]:7", "nowhere", "expected an IP address"),
        (&key_of(4), &key_of(1), "duplicate key: peer 1 and peer 4"),
        (&key_of(4), &key_of(0), "duplicate key: the operator and peer 4"),
        (&key_of(4), "ed25519:12", "64 hexadecimal digits"),
    ] {
        let error = refusal(old, new);
        assert!(error.contains(cause), "{new}: {error}");
    }
}

#[test]
fn a_file_saved_by_a_windows_editor_loads() {
    let text = sample(witness()).to_toml();
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [utf16, windows.into_bytes()] {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        assert_eq!(Cluster::load(&file).unwrap().to_toml(), text);
    }
}

#[test]
fn a_member_refuses_a_key_that_is_not_its_own() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("key");
    SecretKey::from_seed([1; 32]).save(&path).unwrap();
    let cluster = sample(witness());
    assert!(cluster.peers()[0].load_key(&path).is_ok());
    let error = cluster.peers()[1].load_key(&path).unwrap_err().to_string();
    assert!(error.contains("wrong key for peer 2"), "{error}");
    assert!(cluster.member(Role::Peer, 0).unwrap_err().to_string().contains("1 to 4"));
}

#[test]
fn the_first_format_is_still_read() {
    let text = include_str!("../../../peer/tests/fixtures/cluster-v1.toml");
    let cluster = Cluster::parse(text, "c.toml").unwrap();
    let settings = Settings::new(ProtocolKind::TwoCycle, 4, Some(1), Some(1))
        .and_then(|settings| settings.with_max_message_bytes(64 << 10))
        .and_then(|settings| settings.with_segmenting(Segmenting::ExactTails { epsilon: 1e-6 }));
    assert_eq!(cluster.settings(), settings.unwrap());
    let addresses = Vec::from_iter(cluster.peers().iter().map(|peer| peer.address().to_string()));
    assert_eq!(addresses, ["a.example:7401", "[2001:db8::2]:7401", "192.0.2.3:443", "d.example:1"]);
    assert_eq!(cluster.peers()[0].public_key(), key(1));
    assert_eq!(cluster.peers()[2].listen, "0.0.0.0:7401".parse().ok());
    assert_eq!(cluster.sources()[0].label(), Some("north"));
    assert!(cluster.operator().is_some());

    let flag =
        |table: Option<&Table>, key| table.unwrap().get(key).unwrap().texts().unwrap().concat();
    assert_eq!(flag(cluster.default_flags(Role::Peer), "give-up-after"), "2m");
    assert_eq!(flag(cluster.default_flags(Role::Source), "rate"), "50MiB");
    assert_eq!(flag(cluster.peers()[3].flags(), "fault"), "slow=200ms");

    let oracle = Oracle {
        keys_encoding: "cp1252".parse().ok(),
        precision: "4".parse().unwrap(),
        deadline: std::time::Duration::from_secs(90),
        ..Oracle::new("rates", "keys.txt", 0)
    };
    assert_eq!(cluster.oracle(), Some(&oracle));
}
