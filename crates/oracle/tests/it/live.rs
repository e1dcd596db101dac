use std::time::Duration;

use bucketline_oracle::Value;
use bucketline_oracle::live::{Assignment, Exchange, Message, Params, Reading, Violation};
use proptest::{collection::vec, prelude::*};

use crate::support::{cells, peer, seeded, settings};

const NOW: Duration = Duration::ZERO;

fn reading(key: u32, units: Option<i64>) -> Message {
    Message::Readings(vec![Reading { key, value: units.and_then(Value::from_units) }])
}

/// The order of a lone key among seven peers, and the last of them, which allows for one liar.
fn bystander() -> (Vec<usize>, Exchange) {
    let mut assignment = Assignment::new(7, 1);
    let order: Vec<_> = (0..7).map(|at| assignment.reader(0, at).number()).collect();
    let exchange = Exchange::new(Params::new(settings(7, 2, 1), peer(order[6]), 1));
    (order, exchange)
}

#[test]
fn a_key_takes_three_values_from_three_peers_or_two_reports_of_none() {
    for (readings, expected) in [
        (&[(0, Some(5)), (1, Some(-900)), (2, Some(7))][..], Some(Some(5))),
        (&[(0, Some(5)), (1, Some(-900)), (1, Some(-900))], None),
        (&[(0, Some(5)), (1, Some(-900)), (2, None)], None),
        (&[(0, Some(5)), (1, None), (1, None), (2, Some(7)), (3, Some(6))], Some(Some(6))),
        (&[(0, None), (1, Some(3)), (2, None)], Some(None)),
    ] {
        let (order, mut exchange) = bystander();
        for &(position, units) in readings {
            exchange.on_message(peer(order[position]), &reading(0, units)).unwrap();
        }
        assert_eq!(exchange.result(), expected.map(|cell| cells(&[cell])), "{readings:?}");
        let sent = exchange.advance(NOW);
        assert!(matches!(sent[..], [Message::Finished { .. }]), "it passed on {sent:?}");
    }
}

#[test]
fn a_peer_reads_for_itself_what_the_others_settled_without_it() {
    let (order, mut exchange) = bystander();
    for &other in &order[..5] {
        exchange.on_message(peer(other), &Message::Finished { phases: u32::MAX }).unwrap();
    }
    exchange.advance(NOW);
    assert!(exchange.next_batch(9).is_none(), "it has patience with the one that is late");
    exchange.advance(exchange.timer().unwrap());
    let batch = exchange.next_batch(9).unwrap();
    exchange.on_read(batch, Some(&[Value::from_units(4)]));
    assert_eq!(exchange.result(), Some(cells(&[Some(4)])));
}

#[test]
fn what_a_peer_may_send_is_bounded() {
    let (order, mut exchange) = bystander();
    assert_eq!(exchange.on_message(peer(order[0]), &reading(1, None)), Err(Violation::OutOfRange));
    let flood = (0..10).map(|_| exchange.on_message(peer(order[1]), &reading(0, Some(1))));
    assert_eq!(flood.last(), Some(Err(Violation::Flood)));
}

#[test]
fn shares_are_even_and_asked_for_in_full_batches() {
    for (liars, most) in [(0, 32), (1, 96)] {
        let mut readers = [0; 500];
        for number in 1..=16 {
            let mut exchange =
                Exchange::new(Params::new(settings(16, 5, liars), peer(number), 500));
            let batches: Vec<_> = std::iter::from_fn(|| exchange.next_batch(25)).collect();
            let keys: Vec<_> = batches.iter().flat_map(|batch| batch.keys()).collect();
            assert!(keys.len() <= most && batches.len() == keys.len().div_ceil(25));
            keys.into_iter().for_each(|&key| readers[key] += 1);
        }
        assert_eq!(readers, [2 * liars + 1; 500]);
    }
}

#[test]
fn the_first_format_is_pinned() {
    let frames =
        [reading(258, Some(1)), Message::Finished { phases: 3 }].map(|it| it.encode(2, 256));
    let frames: Vec<_> = frames.concat().iter().map(hex::encode).collect();
    assert_eq!(frames, Vec::from_iter(include_str!("../fixtures/readings-v1.hex").lines()));
    let mut assignment = Assignment::new(5, 20);
    assert_eq!([0, 1, 2].map(|at| assignment.reader(6, at).number()), [2, 4, 1]);
}

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn any_frame_is_refused_or_encodes_back_to_itself(
        kind in 0..4u8,
        body in prop_oneof![vec(any::<u8>(), 0..40), vec(any::<u8>(), 4), vec(0..2u8, 24)],
    ) {
        let frame = [&[1, kind], &body[..]].concat();
        if let Ok((provider, message)) = Message::decode(&frame) {
            prop_assert_eq!(message.encode(provider, 256), [frame]);
        }
    }
}
