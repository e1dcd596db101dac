//! What must never change within a version of the wire format.

use bucketline_protocol::{
    BitRange, PeerId, ProtocolKind,
    machine::{Form, Message, Owners, Params, Status},
};

use crate::network::settings;

#[test]
fn every_message_has_pinned_bytes() {
    let [third, far] = [2, 299].map(PeerId::from_index);
    let digests = format!("030109{}", "ab".repeat(32));
    for (message, bytes) in [
        (Message::Status(Status::Joining), "0000"),
        (Message::Status(Status::Working), "0001"),
        (Message::Status(Status::Complete), "0002"),
        (Message::Data { label: 1, range: BitRange::new(5, 1 << 32) }, "010105fd0000000001000000"),
        (Message::Ask { form: Form::Body, pieces: vec![1..2, 7..300] }, "020002010207fb2c01"),
        (Message::Ask { form: Form::Digest, pieces: vec![] }, "020100"),
        (Message::Digests(vec![(9, [0xab; 32])]), &digests),
        (Message::Missing { phase: 4, peers: vec![third, far] }, "04040203fb2c01"),
        (
            Message::Heard { phase: 4, peers: vec![(third, true), (far, false)] },
            "0504020301fb2c0100",
        ),
        (Message::Offer { cycle: 1, segment: 7 }, "060107"),
        (Message::Resume { cycle: 1, slice: 8 }, "070108"),
    ] {
        assert_eq!(hex::encode(message.encode()), bytes, "{message:?}");
        assert_eq!(Message::decode(&message.encode()).unwrap().0, message);
    }
}

fn fingerprint(peers: impl Iterator<Item = PeerId>) -> String {
    let indices: Vec<_> = peers.map(|peer| peer.index() as u8).collect();
    blake3::hash(&indices).to_hex()[..16].into()
}

#[test]
fn the_owner_function_is_pinned() {
    let settings = settings(ProtocolKind::MultiCrash, 16, 12, 0);
    let owners = Owners::new(&Params::new(settings, PeerId::from_index(0), 1 << 29, 0));
    assert_eq!(owners.last_phase(), 25);
    let all = (0..25).flat_map(|phase| (0..1 << 14).map(move |chunk| owners.of(phase, chunk)));
    assert_eq!(fingerprint(all), "4cf70dfe4183a614");
}
