//! What peers have said that they are sure of, kept until the verified array can judge it.
//!
//! A sure answer that agrees with this peer's array is noted as a range and no more, so a healthy
//! run hashes nothing for this. Only a disagreement is kept as a digest.

use std::collections::BTreeSet;

use bytes::Bytes;

use super::store::Store;
use crate::vocabulary::{BitRange, Conviction, Digest, Offence, PeerId, Runs, digest_of};

/// Bounds what one peer can make this one remember. Past it, a lie may go unreported.
const MOST_CLAIMS: usize = 4096;

/// A version of a range that differs from this peer's own, or came when it had none.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Claim {
    range: BitRange,
    digest: Digest,
    /// A bit on which it differed, and its value there.
    bit: Option<(u64, bool)>,
}

#[derive(Clone, Default)]
struct Witness {
    /// The bits that it was sure of, as the array has them now.
    agreed: Runs,
    claims: BTreeSet<Claim>,
}

impl Witness {
    fn claim(&mut self, claim: Claim) {
        if self.claims.len() < MOST_CLAIMS {
            self.claims.insert(claim);
        }
    }

    fn claim_body(&mut self, range: BitRange, body: &[u8], own: Option<&[u8]>) {
        let bit = own.and_then(|own| range.first_difference(body, own));
        let bit = bit.map(|bit| (bit, range.bit(body, bit)));
        self.claim(Claim { range, digest: digest_of(body), bit });
    }
}

pub(crate) struct Testimony(Vec<Witness>);

impl Testimony {
    pub(super) fn new(peers: usize) -> Self {
        Self(vec![Witness::default(); peers])
    }

    /// `peer` is sure of `range` as the array has it.
    pub(crate) fn agrees(&mut self, peer: PeerId, range: BitRange) {
        self.0[peer.index()].agreed.insert(range);
    }

    /// `peer` is sure that `range` has this digest, which the array's body does not.
    pub(crate) fn gives_digest(&mut self, peer: PeerId, range: BitRange, digest: Digest) {
        self.0[peer.index()].claim(Claim { range, digest, bit: None });
    }

    /// `peer` is sure of this body, where the array has its `own` or none.
    pub(crate) fn gives_body(
        &mut self,
        peer: PeerId,
        range: BitRange,
        body: &[u8],
        own: Option<&[u8]>,
    ) {
        match own {
            Some(own) if own == body => self.agrees(peer, range),
            _ => self.0[peer.index()].claim_body(range, body, own),
        }
    }

    /// The array's body of `range` is about to go from `old` to `new`.
    pub(super) fn on_replace(&mut self, range: BitRange, old: &Bytes, new: &Bytes) {
        for witness in &mut self.0 {
            for part in witness.agreed.within(range).into_iter().map(BitRange::from) {
                let (old, new) = (range.slice(old, part), range.slice(new, part));
                if old != new {
                    witness.agreed.remove(part);
                    witness.claim_body(part, &old, Some(&new));
                }
            }
        }
    }

    /// The peers that were sure of something that the `verified` array contradicts.
    pub(crate) fn judge(&mut self, verified: &mut dyn Store) -> Vec<Conviction> {
        let mut convictions = Vec::new();
        for (peer, witness) in PeerId::all(self.0.len()).zip(&mut self.0) {
            let claims = std::mem::take(witness).claims;
            let wrong_bit = claims.iter().filter_map(|claim| claim.bit).find(|&(bit, value)| {
                let range = BitRange::new(bit, bit + 1);
                range.bit(&verified.read(range), bit) != value
            });
            let proof = wrong_bit.map(|(bit, _)| (Offence::WrongBit, bit)).or_else(|| {
                let is_false =
                    |claim: &&Claim| digest_of(&verified.read(claim.range)) != claim.digest;
                claims.iter().find(is_false).map(|claim| (Offence::WrongDigest, claim.range.start))
            });
            convictions.extend(proof.map(|(offence, bit)| Conviction { peer, offence, bit }));
        }
        convictions
    }
}
