//! One peer, fed frames by hand: what it refuses, and whom it says it is waiting for.

use std::time::Duration;

use bucketline_protocol::{
    BitRange, Patience, PeerId,
    ProtocolKind::{self, *},
    Segmenting, Settings,
    machine::{
        Action, Download, Event, Form, MemoryStore, Message, Notice, Pace, Params, Runs, Schedule,
        Status,
    },
};
use bytes::Bytes;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::network::settings;

/// Four segments of two slices each.
const BITS: u64 = 4 * 2000;
const SLICE_BITS: u64 = 192 * 8;

/// Peer 1 of 5, over a source of zeros that answers at once.
struct Lone {
    download: Download<MemoryStore>,
    sent: Vec<Message>,
    data_sent: Vec<BitRange>,
    dropped: Vec<String>,
}

impl Lone {
    fn new(kind: ProtocolKind) -> Self {
        let liars = usize::from(!matches!(kind, SingleCrash | MultiCrash));
        let settings = settings(kind, 5, 1, liars).with_segmenting(Segmenting::Count(4)).unwrap();
        let patience = Patience::Fixed(Duration::ZERO);
        let params = Params { patience, ..Params::new(settings, peer(1), BITS, 0) };
        let download = Download::new(params, MemoryStore::new(BITS), Runs::default());
        let mut lone = Self { download, sent: vec![], data_sent: vec![], dropped: vec![] };
        (2..=5).for_each(|number| lone.connect(number));
        lone
    }

    fn connect(&mut self, number: usize) {
        self.feed(Event::LinkUp(peer(number)));
        self.hear(number, Message::Status(Status::Working));
    }

    fn feed(&mut self, event: Event) {
        self.download.handle(Duration::ZERO, event);
        while let Some(action) = self.download.poll() {
            let reply = match action {
                Action::Read(range) => Event::SourceData(range, zeros(range).into()),
                Action::Probe(id, bits) => Event::Probed(id, vec![false; bits.len()]),
                other => {
                    self.note(other);
                    continue;
                }
            };
            self.download.handle(Duration::ZERO, reply);
        }
    }

    fn note(&mut self, action: Action) {
        match action {
            Action::Send(_, frame) => {
                assert!(frame.len() <= Settings::MIN_MESSAGE_BYTES);
                self.sent.push(Message::decode(&frame).unwrap().0);
            }
            Action::SendData(_, send) => self.data_sent.extend(send.ranges()),
            Action::Notice(Notice::Dropped(_, why)) => self.dropped.push(why),
            _ => {}
        }
    }

    fn hear(&mut self, number: usize, message: Message) {
        self.feed(Event::Frame(peer(number), frame(&message)));
    }

    fn waiting_for(&mut self) -> Vec<usize> {
        self.download.waiting_for().into_iter().map(PeerId::number).collect()
    }
}

fn peer(number: usize) -> PeerId {
    PeerId::from_number(number).unwrap()
}

fn zeros(range: BitRange) -> Vec<u8> {
    vec![0; range.byte_len().min(BITS) as usize]
}

fn frame(message: &Message) -> Bytes {
    let body = match message {
        Message::Data { range, .. } => zeros(*range),
        Message::Packed { ranges, .. } => ranges.iter().copied().flat_map(zeros).collect(),
        _ => Vec::new(),
    };
    [&message.encode()[..], &body].concat().into()
}

fn slice(cycle: u32, start: u64, end: u64) -> Message {
    Message::Data { label: Schedule::label(cycle), range: BitRange::new(start, end) }
}

#[test]
fn a_peer_past_a_limit_is_dropped() {
    let missing = |phase, numbers: &[usize]| Message::Missing {
        phase,
        peers: numbers.iter().map(|&number| peer(number)).collect(),
    };
    let ask = || Message::Ask { form: Form::Body, pieces: vec![5..6; 1] };
    for (kind, messages, why) in [
        (SingleCrash, vec![missing(1, &[3])], "a question about phase 1"),
        (MultiCrash, vec![missing(0, &[6])], "a question about peer 6"),
        (
            MultiCrash,
            vec![missing(2, &[3]), missing(2, &[3]), missing(2, &[4])],
            "more than 1 missing",
        ),
        (MultiCrash, vec![slice(0, 0, 8)], "another protocol"),
        (Committee, vec![missing(0, &[3])], "another protocol"),
        (Committee, vec![ask(), ask()], "the same request twice"),
        (TwoCycle, vec![slice(1, 0, SLICE_BITS)], "a string for cycle 1"),
        (TwoCycle, vec![slice(0, 1, SLICE_BITS)], "as a slice"),
        (TwoCycle, vec![slice(0, SLICE_BITS, 2001)], "as a slice"),
        (
            MultiCycle,
            vec![slice(1, 0, SLICE_BITS), slice(1, 4000, 4000 + SLICE_BITS)],
            "two strings",
        ),
        (MultiCycle, vec![Message::Offer { cycle: 1, segment: 2 }], "an offer of segment 2"),
        (MultiCycle, vec![Message::Resume { cycle: 0, slice: 2 }], "slice 2 of cycle 0"),
    ] {
        let mut lone = Lone::new(kind);
        for message in messages {
            assert_eq!(lone.dropped, [""; 0], "{kind}: {why}");
            lone.hear(2, message);
        }
        assert!(lone.dropped.concat().contains(why), "{kind}: {:?}, not {why}", lone.dropped);
    }
}

#[test]
fn a_crash_protocol_says_whom_each_stage_waits_for() {
    let mut lone = Lone::new(SingleCrash);
    for number in 2..=4 {
        assert_eq!(lone.waiting_for(), Vec::from_iter(number..=5));
        for range in BitRange::new(1600 * (number as u64 - 1), 1600 * number as u64).cut(400) {
            lone.hear(number, Message::Data { label: Message::ANSWER, range });
        }
    }
    assert!(lone.sent.contains(&Message::Missing { phase: 0, peers: vec![peer(5)] }));
    let me_neither = Message::Heard { phase: 0, peers: vec![(peer(5), false)] };
    [2, 2, 2, 4].into_iter().for_each(|number| lone.hear(number, me_neither.clone()));
    assert_eq!((lone.waiting_for(), lone.download.known_bits()), (vec![3, 5], 6400));
    lone.hear(3, me_neither);
    assert_eq!((lone.waiting_for(), lone.download.known_bits()), (vec![2, 3, 4], 6800));
}

#[test]
fn a_string_resumes_where_a_reconnect_cut_it() {
    let mut lone = Lone::new(TwoCycle);
    let own = lone.data_sent[0];
    lone.hear(2, slice(0, 0, SLICE_BITS));
    lone.data_sent.clear();
    lone.connect(2);
    assert_eq!(lone.sent.last(), Some(&Message::Offer { cycle: 0, segment: own.start / 2000 }));
    (0..2).for_each(|_| lone.hear(2, Message::Resume { cycle: 0, slice: 1 }));
    assert_eq!(lone.data_sent, [BitRange::new(own.start + SLICE_BITS, own.end)]);

    lone.hear(2, Message::Offer { cycle: 0, segment: 0 });
    assert_eq!(lone.sent.last(), Some(&Message::Resume { cycle: 0, slice: 1 }));
    assert_eq!(lone.waiting_for(), [2, 3, 4, 5]);
    lone.hear(2, slice(0, SLICE_BITS, 2000));
    assert_eq!(lone.waiting_for(), [3, 4, 5]);
}

/// Mostly small, so that messages get past the first checks.
fn number(rng: &mut ChaCha8Rng) -> u64 {
    match rng.random_range(0..8) {
        0 => u64::MAX - rng.random_range(0..2),
        1 => rng.random_range(0..=BITS + 1),
        2 => rng.random_range(0..=20) * 400,
        3 => rng.random_range(0..4) * 2000 + SLICE_BITS,
        _ => rng.random_range(0..5),
    }
}

fn any_frame(rng: &mut ChaCha8Rng) -> Bytes {
    let (small, one, other) = (number(rng) as u32, number(rng), number(rng));
    let someone = peer(rng.random_range(1..8));
    let form = if rng.random() { Form::Body } else { Form::Digest };
    let message = match rng.random_range(0..16) {
        11 => Message::Pace(Pace::Reading { bits_per_second: one, millis_left: other }),
        12 => Message::Want(vec![one..other; 1]),
        13 => Message::Have(vec![one..other; 1]),
        14 => Message::Packed { label: small % 2, ranges: vec![BitRange::new(one, other); 2] },
        15 => Message::MovedOn,
        8 | 9 => slice(0, one % 4 * 2000, one % 4 * 2000 + SLICE_BITS),
        10 => slice(0, one % 4 * 2000 + SLICE_BITS, one % 4 * 2000 + 2000),
        0 => Message::Status(Status::Complete),
        1 => Message::Data { label: small % 4, range: BitRange::new(one, other) },
        2 => Message::Ask { form, pieces: vec![one..other; 1] },
        3 => Message::Digests(vec![(one, rng.random())]),
        4 => Message::Missing { phase: small, peers: vec![someone] },
        5 => Message::Heard { phase: small, peers: vec![(someone, rng.random())] },
        6 => Message::Offer { cycle: small, segment: one },
        _ => Message::Resume { cycle: small, slice: one },
    };
    let mut bytes = frame(&message).to_vec();
    let at = rng.random_range(0..bytes.len());
    match rng.random_range(0..8) {
        0 => bytes[at] = rng.random(),
        1 => bytes.truncate(at),
        2 => bytes.insert(at, rng.random()),
        _ => {}
    }
    bytes.into()
}

#[test]
fn any_frame_is_taken_or_refused_without_a_panic() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let (mut taken, mut refused) = (0, 0);
    for &kind in ProtocolKind::ALL.iter().cycle().take(3500) {
        let mut lone = Lone::new(kind);
        for number in 2..=5 {
            while lone.dropped.len() < number - 1 {
                let frame = any_frame(&mut rng);
                let undecodable = Message::decode(&frame).is_err();
                lone.feed(Event::Frame(peer(number), frame));
                assert!(!undecodable || lone.dropped.len() == number - 1);
                taken += 1;
            }
        }
        refused += lone.dropped.len();
    }
    assert!(taken - refused > refused / 5, "{taken} fed, {refused} refused");
}
