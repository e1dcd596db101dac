//! Sources and uplinks that carry so much a second, for scenarios with [`Rates`](crate::Rates).

use std::collections::{BTreeMap, VecDeque};

use bucketline_protocol::{
    BitRange, PeerId,
    machine::{DataSend, Runs, SendQueue, Store},
};

use super::{World, agenda::What};
use crate::schedule::{Micros, SECOND};

/// The source delivers in parts of this long's worth, as a client's reads would.
const PART_TIME: Micros = SECOND / 64;

#[derive(Default)]
pub(super) struct Pipes {
    /// What the source has yet to deliver, in the order asked, and what of that is still wanted.
    reads: VecDeque<BitRange>,
    wanted: Runs,
    source_is_busy: bool,
    /// By recipient, with the connection that each is for.
    queues: BTreeMap<PeerId, (u32, SendQueue)>,
    /// Whom the uplink served last, while it is busy. Recipients take turns, a frame each.
    last_served: Option<PeerId>,
}

impl World<'_> {
    pub(super) fn queue_read(&mut self, peer: PeerId, range: BitRange, latency: Micros) {
        let pipes = &mut self.nodes[peer.index()].pipes;
        pipes.reads.push_back(range);
        pipes.wanted.insert(range);
        if !std::mem::replace(&mut pipes.source_is_busy, true) {
            self.plan(self.now + latency, peer, self.is_honest(peer), What::SourceIsFree);
        }
    }

    pub(super) fn withdraw(&mut self, peer: PeerId, range: BitRange) {
        let node = &mut self.nodes[peer.index()];
        node.pipes.wanted.remove(range);
        if !node.has_read.covers(range) || !node.store().settled.covers(range) {
            self.breach(peer, format!("it withdrew {range:?}, which it lacks or never asked for"));
        }
    }

    /// Serves the next part that is still wanted. Only what is served is paid for.
    pub(super) fn on_source_free(&mut self, peer: PeerId) {
        let Some(rates) = &self.scenario.rates else { return };
        let (rate, pipes) = (rates.source[peer.index()], &mut self.nodes[peer.index()].pipes);
        while pipes.reads.pop_front_if(|range| !pipes.wanted.overlaps(*range)).is_some() {}
        let next = pipes.reads.front().and_then(|&range| pipes.wanted.first_within(range.into()));
        pipes.source_is_busy = next.is_some();
        let Some(next) = next else { return };
        let bytes = (rate * PART_TIME / SECOND).max(rate.min(1 << 10));
        let part = BitRange::new(next.start, next.end.min(next.start + 8 * bytes));
        pipes.wanted.remove(part);
        let at = self.now + transfer_time(part.byte_len(), rate);
        if self.charge(peer, part.len()) {
            self.serve(peer, part, at);
            self.plan(at, peer, self.is_honest(peer), What::SourceIsFree);
        }
    }

    pub(super) fn queue_data(&mut self, from: PeerId, to: PeerId, send: DataSend) {
        let (connection, params) = (self.end(from, to).known, self.scenario.params(from, 0));
        let pipes = &mut self.nodes[from.index()].pipes;
        pipes.queues.retain(|&peer, (made_for, _)| peer != to || *made_for == connection);
        let fresh = || (connection, SendQueue::new(&params, to));
        pipes.queues.entry(to).or_insert_with(fresh).1.push(send);
        if pipes.last_served.is_none() {
            pipes.last_served = Some(from);
            self.plan(self.now, from, self.is_honest(from), What::UplinkIsFree);
        }
    }

    pub(super) fn on_uplink_free(&mut self, from: PeerId) {
        let (Some(rates), peers) = (&self.scenario.rates, self.nodes.len()) else { return };
        let (ends, node) = (&self.ends[from.index() * peers..], &mut self.nodes[from.index()]);
        let (Some(actor), Some(last)) = (&mut node.actor, node.pipes.last_served) else { return };
        let queues = &mut node.pipes.queues;
        queues.retain(|&to, (connection, queue)| {
            let current = *connection == ends[to.index()].known;
            current && !queue.is_empty() && !actor.download().claims_complete(to)
        });
        let next = queues.keys().find(|&&to| to > last).or(queues.keys().next()).copied();
        node.pipes.last_served = next;
        let Some(to) = next else { return };
        let Some(send) = queues.get_mut(&to).and_then(|(_, queue)| queue.next_frame()) else {
            return;
        };
        let frame = send.encode(|range| actor.download().store().read(range));
        let sent_at = self.now + transfer_time(frame.len() as u64, rates.uplink[from.index()]);
        self.send_at(sent_at, from, to, frame, true);
        self.plan(sent_at, from, self.is_honest(from), What::UplinkIsFree);
    }
}

fn transfer_time(bytes: u64, bytes_per_second: u64) -> Micros {
    (bytes * SECOND).div_ceil(bytes_per_second)
}
