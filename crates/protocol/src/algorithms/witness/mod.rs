//! `witness`: any mix of crashes and lies, at close to the least possible cost.
//!
//! With at most b liars, a piece needs r = b + 1 reports (see [`Collector`]). The [`Roster`] gives
//! each chunk an order of all peers. In phase 0 the first r of them read it; each later phase adds
//! the next one, for the pieces that are still open. A peer asks the first reader for the body and
//! the others for its digest.
//!
//! A peer is *late* if it is convicted or owes an answer on an open piece. With at most f late,
//! they may all be faulty, so this peer may act: it fetches the bodies behind unmatched digests from
//! those that are not late, and when there are none left it enters the next phase.
//!
//! **Why it ends.** A piece that is open after phase p has fewer than r punctual peers among its
//! first r + p, so more than p are late: none is open after phase f. The honest peer in the lowest
//! phase has asked only for what the other honest peers have read or settled, so it can go on.
//!
//! **Why it is cheap.** A peer reads a piece only if fewer than r of those ahead of it were on
//! time, which comes to a share of r / (k − f). *Patience* lowers that to r / k in a healthy run,
//! by waiting a while even when acting is allowed.

mod roster;

use std::ops::Range;

use bytes::Bytes;

pub use self::roster::Roster;
use crate::{
    contract::{Context, ProbeId, Protocol, TimerId},
    shared::{pieces::Collector, wait::Wait},
    vocabulary::{BitRange, Form, Message, PeerId, Violation},
};

pub(crate) struct Witness {
    collector: Collector,
    roster: Roster,
    phase: u32,
    wait: Wait,
}

impl Witness {
    pub(crate) fn start(cx: &mut Context) -> Self {
        let collector = Collector::resume(cx);
        let peers = cx.settings().peers();
        let mut witness = Self {
            roster: Roster::new(peers, collector.pieces().chunks_per_peer()),
            collector,
            phase: 0,
            wait: Wait::new(cx),
        };
        witness.enter_phase(cx, 0);
        witness
    }

    fn enter_phase(&mut self, cx: &mut Context, phase: u32) {
        self.phase = phase;
        self.wait.restart(cx);
        cx.enter_phase(phase);
        let last = cx.max_liars() + phase as usize;
        let positions = if phase == 0 { 0..last + 1 } else { last..last + 1 };
        let duties: Vec<_> = positions.map(|position| (position, self.duties(position))).collect();

        // Read in the order in which the others ask: first the bodies, then the rest ascending.
        let own = duties.iter().flat_map(|(position, duties)| {
            let own = duties.iter().filter(|(reader, _)| *reader == cx.me());
            own.map(|(_, pieces)| (*position > 0, pieces.start, pieces.end))
        });
        let mut own: Vec<_> = own.collect();
        own.sort_unstable();
        own.into_iter().for_each(|(_, start, end)| self.collector.read(cx, start..end));

        // A peer that has climbed a rung has a body for every piece already.
        let lacks_bodies = !cx.filled().covers(cx.params().whole());
        for (position, duties) in duties {
            let form = if position == 0 && lacks_bodies { Form::Body } else { Form::Digest };
            for (reader, pieces) in duties {
                self.collector.ask(cx, reader, form, pieces);
            }
        }
    }

    /// Who is at `position` for which runs of pieces, leaving out chunks with nothing open.
    fn duties(&mut self, position: usize) -> Vec<(PeerId, Range<u64>)> {
        let (pieces, open) = (self.collector.pieces(), self.collector.open());
        let mut duties: Vec<(PeerId, Range<u64>)> = Vec::new();
        for chunk in 0..pieces.chunks() {
            let run = pieces.of_chunks(chunk..chunk + 1);
            if open.overlaps(run.clone()) {
                let reader = self.roster.reader(chunk, position);
                match duties.last_mut() {
                    Some((last, so_far)) if *last == reader && so_far.end == run.start => {
                        so_far.end = run.end;
                    }
                    _ => duties.push((reader, run)),
                }
            }
        }
        duties
    }

    /// Says whether the next phase may begin.
    fn chase_bodies(&mut self, cx: &mut Context) -> bool {
        let last = cx.max_liars() + self.phase as usize;
        let reads = |peer, chunk| (0..=last).any(|at| self.roster.reader(chunk, at) == peer);
        self.collector.chase_bodies(cx, &mut self.wait, reads)
    }
}

impl Protocol for Witness {
    fn on_message(
        &mut self,
        cx: &mut Context,
        from: PeerId,
        message: Message,
        body: Bytes,
    ) -> Result<(), Violation> {
        self.collector.on_message(cx, from, message, &body)
    }

    fn on_learned(&mut self, cx: &mut Context, range: BitRange) {
        self.collector.on_learned(cx, range);
    }

    fn on_probe(&mut self, cx: &mut Context, id: ProbeId, values: &[bool]) {
        self.collector.on_probe(cx, id, values);
    }

    fn on_timer(&mut self, cx: &mut Context, id: TimerId) {
        if self.wait.ends_with(id) {
            self.wait.end(self.collector.late(cx));
        }
    }

    fn advance(&mut self, cx: &mut Context) {
        self.collector.resolve(cx);
        while self.chase_bodies(cx) {
            self.enter_phase(cx, self.phase + 1);
        }
        self.collector.flush(cx);
        self.collector.relay(cx);
    }

    fn waiting_for(&mut self, cx: &Context) -> Vec<PeerId> {
        self.collector.awaited(cx)
    }

    fn abandon(self: Box<Self>, cx: &mut Context) {
        self.collector.abandon(cx);
    }

    fn is_patient(&self) -> bool {
        self.wait.is_running()
    }
}
