//! Faulty peers that choose whom to fail, which the daemon's injector cannot do.

use bucketline_protocol::{
    BitRange, PeerId,
    machine::{Digest, Message, Pieces},
};
use bytes::Bytes;

use super::World;
use crate::{Withholding, schedule::Micros};

const FALSE_DIGEST: Digest = [0x5a; 32];

impl World<'_> {
    pub(super) fn withheld(&self, by: PeerId, from: PeerId) -> Option<Withholding> {
        self.scenario.withholding.get(&(by, from)).copied()
    }

    /// What is sent in place of `frame`, and how long each frame is kept after the one before.
    pub(super) fn withhold(&self, what: Withholding, frame: Bytes) -> (Vec<Bytes>, Micros) {
        let Ok((tag, message, _)) = Message::decode_tagged(&frame) else { return (vec![frame], 0) };
        let (label, ranges) = match &message {
            Message::Data { label, range } => (*label, vec![*range]),
            Message::Packed { label, ranges } => (*label, ranges.clone()),
            _ => (Message::ANSWER, Vec::new()),
        };
        let carries = |piece| {
            let params = self.scenario.params(PeerId::from_index(0), 0);
            let bits: BitRange = Pieces::new(&params).range(piece);
            ranges.iter().any(|range| !range.intersect(bits).is_empty())
        };
        let frames = match (what, message) {
            (_, Message::Status(_)) => vec![frame],
            (Withholding::Everything, _) => Vec::new(),
            (Withholding::BodyBehindFalseDigest(target), Message::Digests(mut digests)) => {
                let forged = digests.iter_mut().filter(|(piece, _)| *piece == target);
                forged.for_each(|(_, digest)| *digest = FALSE_DIGEST);
                vec![Message::Digests(digests).encode_tagged(tag)]
            }
            (Withholding::BodyBehindFalseDigest(target), _) if carries(target) => Vec::new(),
            (Withholding::AllButDrips(every), Message::Digests(digests)) => {
                let junk =
                    |(piece, _)| Message::Digests(vec![(piece, FALSE_DIGEST)]).encode_tagged(tag);
                return (digests.into_iter().map(junk).collect(), every.as_micros() as Micros);
            }
            (Withholding::AllButDrips(every), _) if label != Message::ANSWER => {
                return (vec![frame], every.as_micros() as Micros);
            }
            (Withholding::Bodies | Withholding::AllButDrips(_), _) if !ranges.is_empty() => {
                Vec::new()
            }
            _ => vec![frame],
        };
        (frames, 0)
    }
}
