//! `committee`: the paper's deterministic Byzantine protocol.
//!
//! The array is cut into one block for each peer. Block i's committee is the 2f + 1 peers from i
//! on, so a peer reads 2f + 1 neighbouring blocks. Everyone else accepts a piece on f + 1 equal
//! votes, of which one must be honest, and convicts whoever voted otherwise.
//!
//! Only the first member is asked for the body; the others vote by digest. Once at most f peers
//! owe a vote, a body that is still lacking is fetched from a voter that owes none. Every committee
//! has f + 1 honest members, so this ends with the true body and enough votes for it.

use bytes::Bytes;

use crate::{
    contract::{Context, ProbeId, Protocol, TimerId},
    shared::{pieces::Collector, wait::Wait},
    vocabulary::{BitRange, Form, Message, PeerId, Settings, Violation},
};

/// How many peers read each block.
pub(crate) fn members(settings: &Settings) -> usize {
    2 * settings.max_faults() + 1
}

pub(crate) struct Committee {
    collector: Collector,
    wait: Wait,
}

impl Committee {
    pub(crate) fn start(cx: &mut Context) -> Self {
        let (peers, members) = (cx.settings().peers(), members(cx.settings()));
        let mut collector = Collector::resume(cx).with_quorum(cx.settings().max_faults() + 1);
        let pieces = collector.pieces();
        cx.enter_phase(0);
        // A peer's own block comes first, since the others want its body.
        for seat in 0..members {
            let block = PeerId::from_index((cx.me().index() + peers - seat) % peers);
            collector.read(cx, pieces.block(block));
        }
        for block in PeerId::all(peers) {
            for seat in 0..members {
                let member = PeerId::from_index((block.index() + seat) % peers);
                let form = if seat == 0 { Form::Body } else { Form::Digest };
                collector.ask(cx, member, form, pieces.block(block));
            }
        }
        Self { collector, wait: Wait::new(cx) }
    }
}

impl Protocol for Committee {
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
        let (peers, members) = (cx.settings().peers(), members(cx.settings()));
        let per_block = self.collector.pieces().chunks_per_peer();
        self.collector.chase_bodies(cx, &mut self.wait, |peer, chunk| {
            (peer.index() + peers - (chunk / per_block) as usize) % peers < members
        });
        self.collector.flush(cx);
        self.collector.relay(cx);
    }

    fn waiting_for(&mut self, cx: &Context) -> Vec<PeerId> {
        self.collector.awaited(cx)
    }

    fn is_patient(&self) -> bool {
        self.wait.is_running()
    }
}
