//! Data on its way out. It stays in the store until a connection can take it.

use std::{collections::VecDeque, iter, mem};

use bytes::Bytes;

use crate::vocabulary::{BitRange, Forgery, Message, Params, PeerId};

/// A range to send, as one frame for each `step_bits` from its start, or several ranges that
/// share one frame.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DataSend {
    pub(crate) label: u32,
    pub(crate) range: BitRange,
    pub(crate) step_bits: u64,
    pub(crate) forgery: Option<Forgery>,
    /// The ranges that follow `range` in its frame.
    packed: Vec<BitRange>,
    /// The room that they take.
    packed_bytes: u64,
}

impl DataSend {
    pub(crate) fn new(label: u32, range: BitRange, step_bits: u64) -> Self {
        Self { label, range, step_bits, forgery: None, packed: Vec::new(), packed_bytes: 0 }
    }

    /// The same ranges, of a false array.
    pub(crate) fn forged(self, forgery: Option<Forgery>) -> Self {
        Self { forgery, ..self }
    }

    /// Adds `range` to the frame, and says whether there was room.
    pub(super) fn pack(&mut self, range: BitRange) -> bool {
        let room = |range: BitRange| range.byte_len() + 2 * Message::NUMBER_BYTES as u64;
        let fits = room(self.range) + self.packed_bytes + room(range) <= self.step_bits / 8;
        if fits {
            self.packed.push(range);
            self.packed_bytes += room(range);
        }
        fits
    }

    /// The label of its frames.
    pub fn label(&self) -> u32 {
        self.label
    }

    /// What is still to be sent, in order.
    pub fn ranges(&self) -> impl Iterator<Item = BitRange> {
        iter::once(self.range).chain(self.packed.iter().copied())
    }

    /// How many frames are still to be sent.
    pub fn frames(&self) -> u64 {
        self.range.len().div_ceil(self.step_bits)
    }

    /// Takes the next frame off the front.
    pub fn next_frame(&mut self) -> Option<Self> {
        let range = self.range.cut(self.step_bits).next()?;
        self.range.start = range.end;
        Some(Self { range, packed: mem::take(&mut self.packed), ..*self })
    }

    /// Appends a frame from [`Self::next_frame`] to `buffer`. Given a range, `read` fills in its
    /// covering bytes.
    pub fn write(&self, buffer: &mut Vec<u8>, mut read: impl FnMut(BitRange, &mut [u8])) {
        let head = match self.packed[..] {
            [] => Message::Data { label: self.label, range: self.range },
            _ => Message::Packed { label: self.label, ranges: self.ranges().collect() },
        };
        buffer.extend_from_slice(&head.encode());
        for range in self.ranges() {
            let covering = range.append_covering(buffer);
            read(range, covering);
            if let Some(forgery) = self.forgery {
                forgery.apply(range, covering);
            }
            range.mask(covering);
        }
    }

    /// A frame from [`Self::next_frame`]. Given a range, `read` returns its covering bytes.
    pub fn encode(&self, mut read: impl FnMut(BitRange) -> Bytes) -> Bytes {
        let mut frame = Vec::new();
        self.write(&mut frame, |range, covering| covering.copy_from_slice(&read(range)));
        frame.into()
    }
}

/// The data that waits for one connection.
///
/// Each recipient has a *stripe*, every (k − 1)th frame of the array, and gets that first. A peer
/// whose uplink cannot keep up thus sends everything once before it sends anything twice, and the
/// recipients can take the rest from each other.
#[derive(Debug)]
pub struct SendQueue {
    stripe: u64,
    stripes: u64,
    /// The recipient's stripe, and then the rest.
    lanes: [VecDeque<DataSend>; 2],
}

impl SendQueue {
    /// An empty queue for a connection to `recipient`.
    pub fn new(params: &Params, recipient: PeerId) -> Self {
        let peers = params.settings.peers();
        let stripe = (recipient.index() + peers - params.me.index() - 1) % peers;
        Self { stripe: stripe as u64, stripes: peers as u64 - 1, lanes: Default::default() }
    }

    /// Adds what an [`Action::SendData`](super::Action::SendData) asks for.
    pub fn push(&mut self, send: DataSend) {
        let in_stripe = send.range.start / send.step_bits % self.stripes == self.stripe;
        self.lanes[usize::from(!in_stripe)].push_back(send);
    }

    /// Whether nothing waits.
    pub fn is_empty(&self) -> bool {
        self.lanes.iter().all(VecDeque::is_empty)
    }

    /// Takes the frame that should go next.
    pub fn next_frame(&mut self) -> Option<DataSend> {
        let lane = self.lanes.iter_mut().find(|lane| !lane.is_empty())?;
        let frame = lane.front_mut()?.next_frame();
        lane.pop_front_if(|send| send.frames() == 0);
        frame
    }
}
