//! Broadcasting this peer's strings.
//!
//! A string goes out in *slices*, one frame each, as soon as they are known. After a reconnect it
//! is only offered, and the receiver says where to resume, so that a link which keeps breaking
//! still carries a long string in the end.

use std::collections::BTreeSet;

use super::Schedule;
use crate::{
    contract::Context,
    vocabulary::{BitRange, Message, Params, PeerId, Violation},
};

pub(super) struct Outbox {
    /// By cycle: the pick, and the part of it that has been broadcast.
    strings: Vec<(BitRange, BitRange)>,
    /// Whether there has been a connection to each peer.
    met: Vec<bool>,
    /// Offers that may still be taken up, by peer and cycle.
    offers: BTreeSet<(PeerId, u32)>,
}

impl Outbox {
    pub(super) fn new(params: &Params, picks: &[BitRange]) -> Self {
        let unsent = |&pick: &BitRange| (pick, BitRange::new(pick.start, pick.start));
        Self {
            strings: picks.iter().map(unsent).collect(),
            met: vec![false; params.settings.peers()],
            offers: BTreeSet::new(),
        }
    }

    /// Sends everyone the next slices of a cycle's pick, as far as they are known.
    pub(super) fn broadcast(&mut self, cx: &mut Context, cycle: usize) {
        let (pick, sent) = &mut self.strings[cycle];
        let end = match cx.known().around(pick.start).map_or(pick.start, |known| known.end) {
            end if end >= pick.end => pick.end,
            end => end - (end - pick.start) % cx.params().frame_bits(),
        };
        if end > sent.end {
            let (label, slices) = (Schedule::label(cycle as u32), BitRange::new(sent.end, end));
            cx.params().others().for_each(|peer| cx.send_data(peer, label, slices));
            sent.end = end;
        }
    }

    pub(super) fn on_link_up(&mut self, cx: &mut Context, peer: PeerId, schedule: &Schedule) {
        let met_before = std::mem::replace(&mut self.met[peer.index()], true);
        for (cycle, &(_, sent)) in (0..).zip(&self.strings) {
            if !met_before {
                cx.send_data(peer, Schedule::label(cycle), sent);
            } else if !sent.is_empty() {
                let segments = schedule.cycles[cycle as usize].segments;
                let segment = cx.params().part_containing(sent.start, segments);
                self.offers.insert((peer, cycle));
                cx.send(peer, &Message::Offer { cycle, segment });
            }
        }
    }

    pub(super) fn on_resume(
        &mut self,
        cx: &mut Context,
        from: PeerId,
        cycle: u32,
        slice: u64,
    ) -> Result<(), Violation> {
        let frame_bits = cx.params().frame_bits();
        let string = self.strings.get(cycle as usize);
        let Some((pick, sent)) = string.filter(|(pick, _)| slice < pick.len().div_ceil(frame_bits))
        else {
            return Err(Violation::new(format_args!(
                "a request for slice {slice} of cycle {cycle}"
            )));
        };
        if self.offers.remove(&(from, cycle)) {
            let rest = BitRange::new(pick.start + slice * frame_bits, sent.end);
            cx.send_data(from, Schedule::label(cycle), rest);
        }
        Ok(())
    }
}
