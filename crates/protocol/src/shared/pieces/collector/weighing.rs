//! Weighing the reports on a piece until it settles.
//!
//! One report more than there may be liars includes an honest one. If they all agree, that is the
//! piece. If not, a *probe* asks the source for a bit on which two differ, and whoever had it wrong
//! is convicted. A convict counts as one report on every piece from then on, since it has used up
//! one of the liars; so a download makes at most as many probes as there may be liars.
//!
//! `committee` sets a *quorum* instead: a piece settles on that many equal votes, without a probe.

use std::mem;

use bytes::Bytes;

use super::{Collector, Probe};
use crate::{
    contract::{Context, ProbeId},
    shared::{decision::Node, pieces::tally::Tally},
    vocabulary::{
        BitRange, Conviction, Digest, Form, Message, Offence, PeerId, Violation, digest_of,
    },
};

impl Collector {
    /// Takes an answer. What was not asked for, or has been answered before, is ignored.
    pub(crate) fn on_message(
        &mut self,
        cx: &mut Context,
        from: PeerId,
        message: Message,
        body: &Bytes,
    ) -> Result<(), Violation> {
        match message {
            Message::Data { label: Message::ANSWER, range } => self.on_data(cx, from, range, body),
            Message::Digests(digests) => digests
                .into_iter()
                .try_for_each(|(piece, digest)| self.on_digest(cx, from, piece, digest)),
            Message::Have(pieces) => {
                self.on_have(cx, from, pieces);
                Ok(())
            }
            _ => Err(Violation::foreign()),
        }
    }

    fn on_data(
        &mut self,
        cx: &mut Context,
        from: PeerId,
        range: BitRange,
        body: &Bytes,
    ) -> Result<(), Violation> {
        let pieces = self.pieces.touching(range);
        if self.pieces.span(pieces.clone()) != range {
            return Err(Violation::new("an answer that is not whole pieces"));
        }
        for run in self.requests[from.index()].answered(Form::Body, pieces) {
            let span = self.pieces.span(run.clone());
            self.reported_bits[from.index()] += span.len();
            if body.len() as u64 != range.byte_len() {
                cx.convict(Conviction {
                    peer: from,
                    offence: Offence::WrongLength,
                    bit: span.start,
                });
            } else if self.one_report_suffices(cx) {
                cx.learn(span, &range.slice(body, span));
                self.open.remove(run);
            } else {
                for piece in run {
                    let body = range.slice(body, self.pieces.range(piece));
                    self.on_report(cx, from, piece, Report::Body(body));
                }
            }
        }
        Ok(())
    }

    fn on_digest(
        &mut self,
        cx: &mut Context,
        from: PeerId,
        piece: u64,
        digest: Digest,
    ) -> Result<(), Violation> {
        if piece >= self.pieces.count() {
            return Err(Violation::new(format_args!("a digest of piece {piece}")));
        }
        if !self.requests[from.index()].answered(Form::Digest, piece..piece + 1).is_empty() {
            self.reported_bits[from.index()] += self.pieces.range(piece).len();
            self.on_report(cx, from, piece, Report::Digest(digest));
        }
        Ok(())
    }

    fn on_report(&mut self, cx: &mut Context, from: PeerId, piece: u64, report: Report) {
        let range = self.pieces.range(piece);
        if cx.is_convicted(from) || cx.knows(range) {
            return;
        }
        let (digest, body) = match report {
            Report::Digest(digest) => (digest, None),
            Report::Body(body) => (digest_of(&body), Some(body)),
        };
        let Some(claim) = self.tallies.entry(piece).or_default().vote(from, digest) else {
            let offence = Offence::ContradictsDigest;
            return cx.convict(Conviction { peer: from, offence, bit: range.start });
        };
        if claim.body.is_none() {
            let kept = cx.lend(range, &digest);
            claim.body = kept.or_else(|| body.map(|body| cx.hold(range, body, &digest)));
        }
        cx.note_report(from);
        self.judge(cx, piece);
    }

    pub(crate) fn on_learned(&mut self, cx: &mut Context, range: BitRange) {
        let settled = self.pieces.completed_by(cx.known(), range);
        for (piece, tally) in self.tallies.extract_if(settled.clone(), |_, _| true) {
            self.disputed.remove(&piece);
            tally.release(cx);
        }
        self.open.remove(settled);
    }

    pub(crate) fn on_probe(&mut self, cx: &mut Context, id: ProbeId, values: &[bool]) {
        let Some(Probe { bit, votes, .. }) = self.probe.take_if(|probe| probe.id == id) else {
            return;
        };
        // The output may be in use by now, so it is too late to fail.
        if !cx.is_complete() {
            for (peer, _) in votes.into_iter().filter(|&(_, value)| value != values[0]) {
                cx.convict(Conviction { peer, offence: Offence::WrongBit, bit });
            }
        }
    }

    /// Draws the consequences of new convictions, and starts the next probe.
    pub(crate) fn resolve(&mut self, cx: &mut Context) {
        if mem::replace(&mut self.convicts, cx.convicts()) != cx.convicts() {
            let pieces: Vec<_> = self.tallies.keys().copied().collect();
            pieces.into_iter().for_each(|piece| self.judge(cx, piece));
        }
        if let (None, Some(piece), false) = (&self.probe, self.disputed.first(), cx.has_failed()) {
            self.probe = Some(probe(cx, &self.tallies[piece]));
        }
    }

    /// Does without probes where it can: a body with enough votes of its own has an honest one.
    pub(super) fn settle_disputes_by_vote(&mut self, cx: &mut Context) {
        for piece in Vec::from_iter(self.disputed.iter().copied()) {
            self.count_votes(cx, piece, self.reports_needed(cx));
        }
    }

    fn judge(&mut self, cx: &mut Context, piece: u64) {
        if let (Some(quorum), false) = (self.quorum, self.disputed.contains(&piece)) {
            return self.count_votes(cx, piece, quorum);
        }
        let tally = &self.tallies[&piece];
        if cx.has_failed() || tally.reports(cx) < self.reports_needed(cx) {
            return;
        }
        self.open.remove(piece..piece + 1);
        if tally.candidates(cx).nth(1).is_some() {
            self.disputed.insert(piece);
        } else if let Some(tally) = self.tallies.remove(&piece) {
            self.disputed.remove(&piece);
            tally.accept(cx);
        }
    }

    fn count_votes(&mut self, cx: &mut Context, piece: u64, quorum: usize) {
        let Some(dissent) = self.tallies[&piece].dissent_from(cx, quorum) else { return };
        dissent.into_iter().for_each(|conviction| cx.convict(conviction));
        if !cx.has_failed()
            && let Some(tally) = self.tallies.remove(&piece)
        {
            self.open.remove(piece..piece + 1);
            self.disputed.remove(&piece);
            tally.accept(cx);
        }
    }
}

enum Report {
    Body(Bytes),
    Digest(Digest),
}

/// Asks the source for a bit that tells the candidates of a disputed piece apart.
fn probe(cx: &mut Context, tally: &Tally) -> Probe {
    let (claims, bodies): (Vec<_>, Vec<_>) = tally.candidates(cx).unzip();
    let Node { bit, values } = Node::separate(cx, &bodies);
    let mut votes = Vec::new();
    for (claim, value) in claims.into_iter().zip(values) {
        votes.extend(claim.voters(cx).map(|voter| (voter, value)));
    }
    Probe { id: cx.probe(vec![bit]), bit, votes }
}
