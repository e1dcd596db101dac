//! The reports on one piece.
//!
//! A peer has one vote. A digest counts only once a body that matches it is held, and a convict's
//! vote does not count at all, though its body may serve another peer's digest.

use crate::{
    contract::{Context, Held},
    shared::decision::Node,
    vocabulary::{Conviction, Digest, Offence, PeerId},
};

/// One version of the piece, and who vouches for it.
pub(super) struct Claim {
    digest: Digest,
    pub(super) body: Option<Held>,
    voters: Vec<PeerId>,
}

impl Claim {
    /// Its voters that are not convicted.
    pub(super) fn voters(&self, cx: &Context) -> impl Iterator<Item = PeerId> {
        self.voters.iter().copied().filter(|&voter| !cx.is_convicted(voter))
    }
}

#[derive(Default)]
pub(super) struct Tally {
    claims: Vec<Claim>,
}

impl Tally {
    /// Records a vote, and returns its claim; `None` if `voter` has voted for another.
    pub(super) fn vote(&mut self, voter: PeerId, digest: Digest) -> Option<&mut Claim> {
        if let Some(index) = self.claims.iter().position(|claim| claim.voters.contains(&voter)) {
            return Some(&mut self.claims[index]).filter(|claim| claim.digest == digest);
        }
        let index = self.claims.iter().position(|claim| claim.digest == digest);
        let index = index.unwrap_or_else(|| {
            self.claims.reserve_exact(1);
            self.claims.push(Claim { digest, body: None, voters: Vec::new() });
            self.claims.len() - 1
        });
        self.claims[index].voters.push(voter);
        Some(&mut self.claims[index])
    }

    pub(super) fn claim_of(&self, voter: PeerId) -> Option<&Claim> {
        self.claims.iter().find(|claim| claim.voters.contains(&voter))
    }

    /// The claims for which there is a digest but no body.
    pub(super) fn unmatched(&self) -> impl Iterator<Item = &Claim> {
        self.claims.iter().filter(|claim| claim.body.is_none())
    }

    pub(super) fn has_a_body(&self) -> bool {
        self.claims.iter().any(|claim| claim.body.is_some())
    }

    /// The bodies that may yet be the true one.
    pub(super) fn candidates(&self, cx: &Context) -> impl Iterator<Item = (&Claim, &Held)> {
        let vouched = self.claims.iter().filter(|claim| claim.voters(cx).next().is_some());
        vouched.filter_map(|claim| Some((claim, claim.body.as_ref()?)))
    }

    /// The number of votes that count.
    pub(super) fn reports(&self, cx: &Context) -> usize {
        self.candidates(cx).map(|(claim, _)| claim.voters(cx).count()).sum()
    }

    /// If a body has `quorum` votes, the case against everyone who voted for another.
    pub(super) fn dissent_from(&self, cx: &mut Context, quorum: usize) -> Option<Vec<Conviction>> {
        let carried = |claim: &Claim| claim.voters(cx).count() >= quorum;
        let (winner, accepted) = self.candidates(cx).find(|(claim, _)| carried(claim))?;
        let mut dissent = Vec::new();
        for claim in self.claims.iter().filter(|claim| claim.digest != winner.digest) {
            let (offence, bit) = match &claim.body {
                Some(body) => (Offence::WrongBit, Node::separate(cx, &[accepted, body]).bit),
                None => (Offence::WrongDigest, accepted.range.start),
            };
            dissent.extend(claim.voters(cx).map(|peer| Conviction { peer, offence, bit }));
        }
        Some(dissent)
    }

    /// Settles the piece on its only candidate.
    pub(super) fn accept(mut self, cx: &mut Context) {
        let mut vouched = self.claims.iter_mut().filter(|claim| claim.voters(cx).next().is_some());
        let winner = vouched.find_map(|claim| Some((claim.body.take()?, claim.digest)));
        self.release(cx);
        let (body, digest) = winner.expect("a piece with enough reports has a candidate");
        cx.accept_piece(body, digest);
    }

    pub(super) fn release(self, cx: &mut Context) {
        self.claims.into_iter().filter_map(|claim| claim.body).for_each(|held| cx.release(held));
    }
}
