//! Waiting a little for late peers, when a protocol would allow going on without them.
//!
//! A wait is fixed when it starts and progress does not renew it, so a peer that drips data holds
//! nobody. It is not spent on a peer whose link has died, or that has outlasted an earlier one.

use std::time::Duration;

use crate::{
    contract::{Context, TimerId},
    vocabulary::PeerId,
};

pub(crate) struct Wait {
    /// When the work that is being waited for began. The longer it took, the longer the wait.
    began: Duration,
    /// Set by the round's first wait, or else each wait would lengthen the next.
    length: Option<Duration>,
    timer: Option<TimerId>,
    outlasted: Vec<bool>,
}

impl Wait {
    pub(crate) fn new(cx: &Context) -> Self {
        Self {
            began: cx.now(),
            length: None,
            timer: None,
            outlasted: vec![false; cx.settings().peers()],
        }
    }

    /// Begins a new round of work.
    pub(crate) fn restart(&mut self, cx: &Context) {
        (self.began, self.length, self.timer) = (cx.now(), None, None);
    }

    /// Whether `peer` gets no more patience.
    pub(crate) fn is_spent_on(&self, cx: &Context, peer: PeerId) -> bool {
        let hopeless = cx.is_convicted(peer) || cx.is_lost(peer) || self.outlasted[peer.index()];
        hopeless || cx.params().patience.is_zero()
    }

    /// Whether to wait for the `late` peers. Starts the clock if so.
    pub(crate) fn holds(&mut self, cx: &mut Context, late: &[PeerId]) -> bool {
        if late.iter().all(|&peer| self.is_spent_on(cx, peer)) {
            self.timer = None;
            return false;
        }
        // While this peer is still reading, it has no reason to think the others slow.
        if self.timer.is_none() && !cx.is_reading() {
            let length = cx.params().patience.after(cx.now() - self.began);
            self.timer = Some(cx.set_timer(*self.length.get_or_insert(length)));
        }
        true
    }

    /// Whether `id` is the end of the current wait.
    pub(crate) fn ends_with(&self, id: TimerId) -> bool {
        self.timer == Some(id)
    }

    /// Ends the current wait, which the `late` peers have outlasted.
    pub(crate) fn end(&mut self, late: Vec<PeerId>) {
        self.timer = None;
        late.into_iter().for_each(|peer| self.outlasted[peer.index()] = true);
    }

    pub(crate) fn is_running(&self) -> bool {
        self.timer.is_some()
    }
}
