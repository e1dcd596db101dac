//! Answering requests for pieces.
//!
//! A request is answered as soon as its piece has the grade that was asked for, however that came
//! about, and never causes a source query. Until then it is parked. On one connection a peer may ask
//! for each piece once in each form, and have one window's worth unanswered.
//!
//! With a digest, those limits hold for each rung, and a request on a higher rung cancels what the
//! peer asked on lower ones. Its requests to this peer as a holder are counted apart.

use std::{collections::BTreeMap, mem, ops::Range};

use super::Pieces;
use crate::{
    contract::Context,
    vocabulary::{BitRange, Digest, Form, Grade, Message, Params, PeerId, Runs, Tag, Violation},
};

/// How often a holder may be asked for each piece: by digest, for the body, and once more if the
/// asker's own body changes meanwhile.
const ASKS_OF_A_HOLDER: u64 = 3;

/// The kinds of request that are counted apart.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Lane {
    Ungraded,
    Rungs,
    Holder,
}

/// One connection's requests in one lane, each indexed by [`Form`].
#[derive(Default)]
struct Client {
    grade: Option<Grade>,
    /// What may not be asked for again.
    asked: [Runs; 2],
    asked_count: u64,
    parked: [Runs; 2],
    parked_count: u64,
    ready: [Runs; 2],
}

pub(crate) struct Server {
    pieces: Pieces,
    clients: BTreeMap<(PeerId, Lane), Client>,
}

impl Server {
    pub(crate) fn new(params: &Params) -> Self {
        Self { pieces: Pieces::new(params), clients: BTreeMap::new() }
    }

    /// Drops the requests of a connection that has ended.
    pub(crate) fn forget(&mut self, peer: PeerId) {
        for lane in [Lane::Ungraded, Lane::Rungs, Lane::Holder] {
            self.clients.remove(&(peer, lane));
        }
    }

    pub(crate) fn on_ask(
        &mut self,
        cx: &Context,
        from: PeerId,
        grade: Option<Grade>,
        form: Form,
        runs: &[Range<u64>],
    ) -> Result<(), Violation> {
        let lane = match grade {
            None => Lane::Ungraded,
            Some(Grade::Rung(rung)) if usize::from(rung) > cx.settings().top_rung() => {
                return Err(Violation::new(format_args!("a request on rung {rung}")));
            }
            Some(Grade::Rung(_)) => Lane::Rungs,
            Some(Grade::Proved) => Lane::Holder,
        };
        let (client, form) = (self.clients.entry((from, lane)).or_default(), form as usize);
        if grade < client.grade {
            // It was overtaken by a request from the rung that the peer is on now.
            return Ok(());
        } else if grade > client.grade {
            *client = Client { grade, ..Client::default() };
        }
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
            client.asked_count += run.end - run.start;
            let is_too_often = client.asked_count > ASKS_OF_A_HOLDER * self.pieces.count();
            if is_too_often || client.asked[form].overlaps(run.clone()) {
                return Err(Violation::new("the same request twice"));
            }
            client.asked[form].insert(run.clone());
            client.parked[form].insert(run.clone());
            client.parked_count += run.end - run.start;
            client.unpark(cx, self.pieces, form, run.clone());
        }
        Ok(())
    }

    /// The bits of `range` have settled, or risen in grade.
    pub(crate) fn on_learned(&mut self, cx: &Context, range: BitRange) {
        let touched = self.pieces.touching(range);
        for client in self.clients.values_mut().filter(|client| client.parked_count > 0) {
            for form in Form::ALL {
                client.unpark(cx, self.pieces, form as usize, touched.clone());
            }
        }
    }

    /// Sends every answer that is ready.
    pub(crate) fn answer(&mut self, cx: &mut Context) {
        for (&(peer, lane), client) in &mut self.clients {
            if client.ready.iter().all(Runs::is_empty) {
                continue;
            }
            for (form, ready) in Form::ALL.into_iter().zip(mem::take(&mut client.ready)) {
                if lane == Lane::Holder {
                    ready.iter().for_each(|run| client.asked[form as usize].remove(run));
                }
                let Some(grade) = client.grade else {
                    send(cx, self.pieces, peer, None, form, &ready);
                    continue;
                };
                let mixed = cx.may_mix_versions();
                let sure = ready.iter().flat_map(|run| self.pieces.wholly_in(cx.sure(), run));
                let sure: Runs = sure.collect();
                let unsure: Runs = ready.iter().flat_map(|run| sure.gaps(run)).collect();
                for (sure, runs) in [(true, sure), (false, unsure)] {
                    send(cx, self.pieces, peer, Some(Tag { grade, sure, mixed }), form, &runs);
                }
            }
        }
    }
}

impl Client {
    /// Readies the parked ones of `run` that have the grade asked for.
    fn unpark(&mut self, cx: &Context, pieces: Pieces, form: usize, run: Range<u64>) {
        for parked in self.parked[form].within(run) {
            for ready in pieces.wholly_in(cx.having(self.grade), parked) {
                self.parked_count -= ready.end - ready.start;
                self.parked[form].remove(ready.clone());
                self.ready[form].insert(ready);
            }
        }
    }
}

/// Reports on `runs` in `form`, with neighbouring pieces sharing a frame.
fn send(cx: &mut Context, pieces: Pieces, to: PeerId, tag: Option<Tag>, form: Form, runs: &Runs) {
    match form {
        Form::Body => {
            let per_frame = cx.params().frame_bits() / pieces.longest_bits();
            for run in runs.iter() {
                for start in run.clone().step_by(per_frame as usize) {
                    let range = pieces.span(start..run.end.min(start + per_frame));
                    cx.send_data(to, tag.map_or(Message::ANSWER, Tag::label), range);
                }
            }
        }
        Form::Digest => {
            let per_list = cx.params().room_bytes() / (Message::NUMBER_BYTES + size_of::<Digest>());
            let entry = |piece| (piece, cx.digest(pieces.range(piece)));
            let digests: Vec<_> = runs.iter().flatten().map(entry).collect();
            for list in digests.chunks(per_list) {
                cx.send_tagged(to, tag, &Message::Digests(list.to_vec()));
            }
        }
    }
}
