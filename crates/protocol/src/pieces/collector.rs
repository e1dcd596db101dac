//! Settling pieces from what peers report.
//!
//! One report more than there may be liars includes an honest one. If they all agree, that is the
//! piece. If not, a *probe* asks the source for a bit on which two differ, and whoever had it wrong
//! is convicted. A convict counts as one report on every piece from then on, since it has used up
//! one of the liars; so a download makes at most as many probes as there may be liars.
//!
//! `committee` sets a *quorum* instead: a piece settles on that many equal votes, without a probe.
//!
//! A piece is *open* while it needs more reports: it is not settled, not being read from the
//! source, and not waiting for a probe. A piece that has closed never opens again.

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
    ops::Range,
};

use bytes::Bytes;

use super::{Pieces, requests::Requests, shortcut::Shortcut, tally::Tally};
use crate::{
    BitRange, Conviction, Offence, PeerId,
    decision::Node,
    download::{Context, ProbeId, Violation},
    message::{self, Digest, Form, Message},
    runs::Runs,
    wait::Wait,
};

struct Probe {
    id: ProbeId,
    bit: u64,
    /// What each peer said of the bit. Noted now, since the piece may settle before the answer.
    votes: Vec<(PeerId, bool)>,
}

pub(crate) struct Collector {
    pieces: Pieces,
    open: Runs,
    requests: Vec<Requests>,
    reported_bits: Vec<u64>,
    /// Only for unsettled pieces that have a vote.
    tallies: BTreeMap<u64, Tally>,
    /// Pieces with enough reports, which disagree.
    disputed: BTreeSet<u64>,
    probe: Option<Probe>,
    shortcut: Shortcut,
    /// How many convicts there were when every tally was last judged.
    convicts: usize,
    quorum: Option<usize>,
}

impl Collector {
    pub(crate) fn new(cx: &Context) -> Self {
        let (pieces, peers) = (Pieces::new(cx.params()), cx.settings().peers());
        let unknown = cx.known().gaps(cx.params().whole());
        let mut open: Runs = unknown.into_iter().map(|gap| pieces.touching(gap.into())).collect();
        if cx.params().units() < pieces.count() {
            let empty = (0..pieces.count()).filter(|&piece| pieces.range(piece).is_empty());
            empty.for_each(|piece| open.remove(piece..piece + 1));
        }
        Self {
            pieces,
            open,
            requests: vec![Requests::default(); peers],
            reported_bits: vec![0; peers],
            tallies: BTreeMap::new(),
            disputed: BTreeSet::new(),
            probe: None,
            shortcut: Shortcut::default(),
            convicts: 0,
            quorum: None,
        }
    }

    /// The collector for a protocol that is starting. It carries on from one that was catching up,
    /// since no piece may be asked for twice on a connection.
    pub(crate) fn resume(cx: &mut Context) -> Self {
        let mut collector = cx.take_collector().unwrap_or_else(|| Self::new(cx));
        collector.requests.iter_mut().for_each(Requests::forgive);
        collector
    }

    /// Settles open pieces on `votes` equal votes, which must be more than there may be liars.
    pub(crate) fn with_quorum(self, votes: usize) -> Self {
        Self { quorum: Some(votes), ..self }
    }

    /// Whether one report settles a piece.
    fn believes_anyone(&self, cx: &Context) -> bool {
        self.quorum.unwrap_or(cx.settings().max_liars() + 1) == 1
    }

    pub(crate) fn pieces(&self) -> Pieces {
        self.pieces
    }

    pub(crate) fn open(&self) -> &Runs {
        &self.open
    }

    pub(crate) fn has_open(&self) -> bool {
        !self.open.is_empty()
    }

    /// How many peers that are not convicted must report a piece.
    pub(crate) fn reports_needed(&self, cx: &Context) -> usize {
        (cx.settings().max_liars() + 1).saturating_sub(cx.convicts())
    }

    /// How much `peer` has reported on, in answer to requests.
    pub(crate) fn reported_bits(&self, peer: PeerId) -> u64 {
        self.reported_bits[peer.index()]
    }

    /// Whether `peer` owes an answer on an open piece.
    pub(crate) fn is_owed_by(&mut self, peer: PeerId) -> bool {
        self.requests[peer.index()].is_owed(&self.open)
    }

    /// Whether `peer` owes an answer on an open one of `pieces`, in `form` or else in any.
    pub(crate) fn owes(&self, peer: PeerId, form: Option<Form>, pieces: Range<u64>) -> bool {
        let mut forms = Form::ALL.into_iter().filter(|&each| form.is_none_or(|form| form == each));
        forms.any(|form| self.requests[peer.index()].owes(&self.open, form, pieces.clone()))
    }

    /// Reads the open ones of `pieces` from the source, which closes them.
    pub(crate) fn read(&mut self, cx: &mut Context, pieces: Range<u64>) {
        for run in self.open.within(pieces) {
            cx.read(self.pieces.span(run.clone()));
            self.open.remove(run);
        }
    }

    /// Asks `peer` for the open ones of `pieces`, unless it has already said as much.
    pub(crate) fn ask(&mut self, cx: &Context, peer: PeerId, form: Form, pieces: Range<u64>) {
        self.request(cx, peer, form, pieces, Requests::add);
    }

    fn request(
        &mut self,
        cx: &Context,
        peer: PeerId,
        form: Form,
        pieces: Range<u64>,
        add: fn(&mut Requests, Form, Range<u64>),
    ) {
        if cx.is_convicted(peer) {
            return;
        }
        let form = if self.believes_anyone(cx) { Form::Body } else { form };
        for run in self.open.within(pieces) {
            let mut start = run.start;
            for (&piece, tally) in self.tallies.range(run.clone()) {
                let claim = tally.claim_of(peer);
                if claim.is_some_and(|claim| form == Form::Digest || claim.body.is_some()) {
                    add(&mut self.requests[peer.index()], form, start..piece);
                    start = piece + 1;
                }
            }
            add(&mut self.requests[peer.index()], form, start..run.end);
        }
    }

    /// For each digest without a body among the open `pieces`, asks one peer that vouched for it,
    /// and is `eligible` for that piece, to send the body. Says whether there was any.
    pub(crate) fn fetch_unmatched(
        &mut self,
        cx: &Context,
        pieces: Range<u64>,
        mut eligible: impl FnMut(u64, PeerId) -> bool,
    ) -> bool {
        let mut asked = false;
        for (&piece, tally) in self.tallies.range(pieces).filter(|(p, _)| self.open.contains(**p)) {
            for claim in tally.unmatched() {
                if let Some(voter) = claim.voters(cx).find(|&voter| eligible(piece, voter)) {
                    self.requests[voter.index()].add(Form::Body, piece..piece + 1);
                    asked = true;
                }
            }
        }
        asked
    }

    /// The peers that are convicted, or owe an answer on an open piece.
    pub(crate) fn late(&mut self, cx: &Context) -> Vec<PeerId> {
        cx.params()
            .others()
            .filter(|&peer| cx.is_convicted(peer) || self.is_owed_by(peer))
            .collect()
    }

    /// The late peers whose answers would count.
    pub(crate) fn awaited(&mut self, cx: &Context) -> Vec<PeerId> {
        self.late(cx).into_iter().filter(|&peer| !cx.is_convicted(peer)).collect()
    }

    /// While the late peers may all be faulty and `wait` is over, asks the others for the bodies
    /// behind their digests. Says whether pieces are open even though nothing is left to ask.
    ///
    /// Only a peer that by now `reads` the chunk is asked. A digest kept from catching up may come
    /// from any other, which after a restart may need this peer to move on before it can answer.
    pub(crate) fn chase_bodies(
        &mut self,
        cx: &mut Context,
        wait: &mut Wait,
        mut reads: impl FnMut(PeerId, u64) -> bool,
    ) -> bool {
        let pieces = self.pieces;
        while self.has_open() && !cx.gave_up() && !cx.has_failed() {
            let late = self.late(cx);
            if late.len() > cx.settings().max_faults() {
                break;
            }
            if wait.holds(cx, &late) {
                for (peer, form) in self.shortcut.helpers(cx, &late) {
                    self.request(cx, peer, form, 0..pieces.count(), Requests::add_favour);
                }
                break;
            }
            let eligible = |piece, peer| {
                !late.contains(&peer) && reads(peer, pieces.chunks_of(piece..piece + 1).start)
            };
            if !self.fetch_unmatched(cx, 0..pieces.count(), eligible) {
                return true;
            }
        }
        false
    }

    /// Withdraws the requests to `peer`, keeping its reports.
    pub(crate) fn forgive(&mut self, peer: PeerId) {
        self.requests[peer.index()].forgive();
    }

    /// Gives up the reports.
    pub(crate) fn abandon(self, cx: &mut Context) {
        self.tallies.into_values().for_each(|tally| tally.release(cx));
    }

    /// Sends the requests that the windows have room for.
    pub(crate) fn flush(&mut self, cx: &mut Context) {
        let window = self.pieces.window();
        for peer in cx.params().others() {
            if !cx.is_convicted(peer) {
                self.requests[peer.index()].flush(cx, peer, &self.open, window);
            }
        }
    }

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
            } else if self.believes_anyone(cx) {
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
            Report::Body(body) => (message::digest(&body), Some(body)),
        };
        let Some(claim) = self.tallies.entry(piece).or_default().vote(from, digest) else {
            let offence = Offence::ContradictsDigest;
            return cx.convict(Conviction { peer: from, offence, bit: range.start });
        };
        if claim.body.is_none() {
            claim.body = body.map(|body| cx.hold(range, body, &digest));
        }
        cx.note_progress();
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
