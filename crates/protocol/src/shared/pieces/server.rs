//! Answering requests for pieces.
//!
//! A request is answered as soon as its piece is settled, however that came about, and never causes
//! a source query. Until then it is parked. On one connection a peer may ask for each piece once in
//! each form, and have one window's worth unanswered.

use std::{collections::BTreeMap, mem, ops::Range};

use super::Pieces;
use crate::{
    contract::Context,
    vocabulary::{BitRange, Digest, Form, Message, Params, PeerId, Runs, Violation, digest_of},
};

/// One connection's requests, each indexed by [`Form`].
#[derive(Default)]
struct Client {
    asked: [Runs; 2],
    parked: [Runs; 2],
    parked_count: u64,
    ready: [Runs; 2],
}

pub(crate) struct Server {
    pieces: Pieces,
    clients: BTreeMap<PeerId, Client>,
    /// Most peers ask for the same digests, so each is computed once.
    digests: BTreeMap<u64, Digest>,
}

impl Server {
    pub(crate) fn new(params: &Params) -> Self {
        Self { pieces: Pieces::new(params), clients: BTreeMap::new(), digests: BTreeMap::new() }
    }

    /// Drops the requests of a connection that has ended.
    pub(crate) fn forget(&mut self, peer: PeerId) {
        self.clients.remove(&peer);
    }

    pub(crate) fn on_ask(
        &mut self,
        cx: &Context,
        from: PeerId,
        form: Form,
        runs: &[Range<u64>],
    ) -> Result<(), Violation> {
        let (client, form) = (self.clients.entry(from).or_default(), form as usize);
        let window = self.pieces.window();
        // Counting what is ready too bounds the hashing that one turn can be made to do.
        let ready: u64 = client.ready.iter().map(Runs::count).sum();
        let mut outstanding = client.parked_count + ready;
        for run in runs {
            if run.is_empty() || run.end > self.pieces.count() {
                return Err(Violation::new(format_args!("a request for the pieces {run:?}")));
            }
            outstanding += run.end - run.start;
            if outstanding > window {
                return Err(Violation::new(format_args!("more than {window} requests at once")));
            }
            if client.asked[form].overlaps(run.clone()) {
                return Err(Violation::new("the same request twice"));
            }
            client.asked[form].insert(run.clone());
            client.parked[form].insert(run.clone());
            client.parked_count += run.end - run.start;
            for known in cx.known().within(self.pieces.span(run.clone())) {
                client.unpark(form, self.pieces.inside(known.into()));
            }
        }
        Ok(())
    }

    pub(crate) fn on_learned(&mut self, cx: &Context, range: BitRange) {
        let settled = self.pieces.completed_by(cx.known(), range);
        for client in self.clients.values_mut().filter(|client| client.parked_count > 0) {
            Form::ALL.into_iter().for_each(|form| client.unpark(form as usize, settled.clone()));
        }
    }

    /// Sends every answer that is ready, with neighbouring pieces sharing a frame.
    pub(crate) fn answer(&mut self, cx: &mut Context) {
        let per_frame = cx.params().frame_bits() / self.pieces.longest_bits();
        let per_list = cx.params().room_bytes() / (Message::NUMBER_BYTES + size_of::<Digest>());
        for (&peer, client) in &mut self.clients {
            if client.ready.iter().all(Runs::is_empty) {
                continue;
            }
            let [bodies, digests] = mem::take(&mut client.ready);
            for run in bodies.iter() {
                for start in run.clone().step_by(per_frame as usize) {
                    let range = self.pieces.span(start..run.end.min(start + per_frame));
                    cx.send_data(peer, Message::ANSWER, range);
                }
            }
            let mut entry = |piece| {
                let hash = || digest_of(&cx.body(self.pieces.range(piece)));
                (piece, *self.digests.entry(piece).or_insert_with(hash))
            };
            let digests: Vec<_> = digests.iter().flatten().map(&mut entry).collect();
            for list in digests.chunks(per_list) {
                cx.send(peer, &Message::Digests(list.to_vec()));
            }
        }
    }
}

impl Client {
    fn unpark(&mut self, form: usize, settled: Range<u64>) {
        for run in self.parked[form].within(settled) {
            self.parked_count -= run.end - run.start;
            self.parked[form].remove(run.clone());
            self.ready[form].insert(run);
        }
    }
}
