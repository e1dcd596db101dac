//! What this peer has asked of one other, and the window that paces it.
//!
//! A request is *owed* from the moment it is made until it is answered, whether or not it has been
//! sent. Only an answer or a new connection frees its place in the window. Pieces never reopen, so
//! requests for closed ones are discarded when they are next looked at.

use std::ops::Range;

use crate::{
    contract::Context,
    vocabulary::{Form, Message, PeerId, Runs},
};

/// Each set is indexed by [`Form`].
#[derive(Clone, Default)]
pub(super) struct Requests {
    owed: [Runs; 2],
    unsent: [Runs; 2],
    sent: [Runs; 2],
    sent_count: u64,
    /// The connection that `sent` went out on.
    session: Option<u64>,
}

impl Requests {
    pub(super) fn add(&mut self, form: Form, pieces: Range<u64>) {
        let form = form as usize;
        self.unsent[form].extend(self.sent[form].gaps(pieces.clone()));
        self.owed[form].insert(pieces);
    }

    /// Asks at once for as many of `pieces` as the window has room for, and returns those. The
    /// answers are not owed, and the request does not outlive this connection.
    pub(super) fn ask_favour(
        &mut self,
        cx: &mut Context,
        to: PeerId,
        form: Form,
        pieces: &Runs,
        window: u64,
    ) -> Runs {
        let mut taken = Runs::default();
        if self.follow_session(cx, to) {
            let sent = &mut self.sent[form as usize];
            for run in Vec::from_iter(pieces.iter().flat_map(|run| sent.gaps(run))) {
                let run = run.start..run.end.min(run.start + window - self.sent_count);
                self.sent_count += run.end - run.start;
                self.unsent[form as usize].remove(run.clone());
                sent.insert(run.clone());
                taken.insert(run);
            }
            send(cx, to, form, &Vec::from_iter(taken.iter()));
        }
        taken
    }

    /// Whether what was sent went out on the current connection.
    pub(super) fn is_current(&self, cx: &Context, peer: PeerId) -> bool {
        self.session == cx.session(peer)
    }

    /// Whether a request for any of `pieces` has been sent and not answered.
    pub(super) fn awaits(&self, form: Form, pieces: Range<u64>) -> bool {
        self.sent[form as usize].overlaps(pieces)
    }

    /// All that is owed in either form, and perhaps some pieces that have closed.
    pub(super) fn owed_runs(&self) -> impl Iterator<Item = Range<u64>> {
        self.owed.iter().flat_map(Runs::iter)
    }

    /// Lets the peer off. Answers that are on their way still count.
    pub(super) fn forgive(&mut self) {
        (self.owed, self.unsent) = Default::default();
    }

    /// Takes an answer for `pieces`, and returns those that were really asked for.
    pub(super) fn answered(&mut self, form: Form, pieces: Range<u64>) -> Vec<Range<u64>> {
        let form = form as usize;
        let asked = self.sent[form].within(pieces);
        for run in &asked {
            self.sent_count -= run.end - run.start;
            self.sent[form].remove(run.clone());
            self.owed[form].remove(run.clone());
        }
        asked
    }

    /// Whether an answer is owed on any open piece.
    pub(super) fn is_owed(&mut self, open: &Runs) -> bool {
        self.owed.iter_mut().any(|owed| owed.still_meets(open))
    }

    /// Whether an answer in this form is owed on an open one of `pieces`.
    pub(super) fn owes(&self, open: &Runs, form: Form, pieces: Range<u64>) -> bool {
        self.owed[form as usize].within(pieces).into_iter().any(|run| open.overlaps(run))
    }

    /// Sends as many requests as the window has room for.
    pub(super) fn flush(&mut self, cx: &mut Context, to: PeerId, open: &Runs, window: u64) {
        // Topping up in quarters keeps requests few.
        if !self.follow_session(cx, to) || window - self.sent_count < window.div_ceil(4) {
            return;
        }
        for form in Form::ALL {
            send(cx, to, form, &self.take_unsent(form as usize, open, window));
        }
    }

    /// Starts afresh on a new connection, and says whether there is one at all.
    fn follow_session(&mut self, cx: &Context, to: PeerId) -> bool {
        let Some(session) = cx.session(to) else { return false };
        if self.session.replace(session) != Some(session) {
            (self.sent, self.sent_count) = Default::default();
            self.unsent = self.owed.clone();
        }
        true
    }

    fn take_unsent(&mut self, form: usize, open: &Runs, window: u64) -> Vec<Range<u64>> {
        let mut taken = Vec::new();
        while let Some(run) = self.unsent[form].first().filter(|_| self.sent_count < window) {
            let Some(first) = open.first_within(run.clone()) else {
                self.unsent[form].remove(run);
                continue;
            };
            let end = first.end.min(first.start + window - self.sent_count);
            self.unsent[form].remove(run.start..end);
            self.sent[form].insert(first.start..end);
            self.sent_count += end - first.start;
            taken.push(first.start..end);
        }
        taken
    }
}

fn send(cx: &mut Context, to: PeerId, form: Form, runs: &[Range<u64>]) {
    for list in runs.chunks(cx.params().room_bytes() / (2 * Message::NUMBER_BYTES)) {
        cx.request(to, &Message::Ask { form, pieces: list.to_vec() });
    }
}
