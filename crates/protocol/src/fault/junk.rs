//! What `flood` and `malformed` send.

use bytes::Bytes;
use rand::{Rng, RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::Forgery;
use crate::{
    BitRange, PeerId,
    download::{Action, DataSend},
    message::{Form, Message},
    params::Params,
    pieces::Pieces,
};

pub(super) struct Junk {
    params: Params,
    pieces: Pieces,
    rng: ChaCha8Rng,
}

impl Junk {
    pub(super) fn new(params: &Params) -> Self {
        let rng = ChaCha8Rng::seed_from_u64(params.seed ^ params.me.index() as u64);
        Self { params: *params, pieces: Pieces::new(params), rng }
    }

    /// Well-formed messages that nobody wants. Half the peers also get requests past their limits;
    /// the rest get nothing to be dropped for, and so must put up with it to the end.
    pub(super) fn burst(&mut self, to: PeerId) -> Vec<Action> {
        let count = self.pieces.count();
        let piece = self.rng.random_range(0..count);
        let step_bits = self.params.frame_bits();
        let run = piece..count.min(piece + step_bits / self.pieces.longest_bits());
        let forgery = Some(Forgery::Noise(self.rng.next_u64()));
        let range = self.pieces.span(run);
        let data = DataSend { label: Message::ANSWER, range, step_bits, forgery };
        let mut messages = vec![Message::Digests(vec![(piece, self.rng.random())])];
        if (to.index() + self.params.me.index()).is_multiple_of(2) {
            let pieces = std::iter::once(0..count.min(self.pieces.window())).collect();
            messages.extend(vec![Message::Ask { form: Form::Body, pieces }; 2]);
        }
        let sends = messages.iter().map(|message| Action::Send(to, message.encode()));
        (!range.is_empty()).then_some(Action::SendData(to, data)).into_iter().chain(sends).collect()
    }

    /// Breaks a send in one of several ways. A peer is dropped for its first broken frame, so some
    /// go out whole, to let the later stages of a protocol be hit too.
    pub(super) fn mangle(&mut self, to: PeerId, action: Action) -> Vec<Action> {
        let frame = match (action, self.rng.random_range(0..8)) {
            (Action::Send(_, frame), 0..7) if Message::is_status(&frame) => frame,
            (action, 0..2) => return vec![action],
            (Action::SendData(_, mut send), 2..6) => match send.next_frame() {
                Some(first) => self.wrong_length(&first),
                None => return Vec::new(),
            },
            (Action::Send(_, frame), 2) => frame.slice(..self.rng.random_range(0..frame.len())),
            (Action::Send(_, frame), 3) => [&frame[..], &[0]].concat().into(),
            _ => self.impossible(),
        };
        vec![Action::Send(to, frame)]
    }

    fn wrong_length(&mut self, send: &DataSend) -> Bytes {
        let right = send.range.byte_len() as usize;
        let length = [0, right - 1, right + 1][self.rng.random_range(0..3)];
        [&send.head()[..], &vec![0x5a; length]].concat().into()
    }

    fn impossible(&mut self) -> Bytes {
        let (bits, count) = (self.params.bits, self.pieces.count());
        let data = |start, end| Message::Data { label: 1, range: BitRange::new(start, end) };
        let ask = |start, end| Message::Ask { form: Form::Digest, pieces: vec![start..end; 1] };
        let message = match self.rng.random_range(0..8) {
            0 => data(bits, bits + 8),
            1 => data(u64::MAX, 0),
            2 => ask(count, count + 1),
            3 => ask(0, u64::MAX),
            4 => Message::Digests(vec![(u64::MAX, [0; 32])]),
            // A list of digests that claims 2^60 entries.
            5 => return Bytes::from_static(&[3, 253, 0, 0, 0, 0, 0, 0, 0, 0x10]),
            _ => return [&[0xf0][..], &self.rng.random::<[u8; 24]>()].concat().into(),
        };
        message.encode()
    }
}
