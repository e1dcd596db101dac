//! Whether to wait for late peers. This decides what a round costs, and never what it outputs.
//!
//! With at most f late, a peer waits out its patience, which progress does not renew and which is
//! spent on each peer only once. With more, it waits until all its waiting adds up to the limit.

use std::time::Duration;

use bucketline_protocol::{Patience, PeerId};

#[derive(Clone, Debug)]
pub(super) struct Wait {
    patience: Patience,
    max_faults: usize,
    /// What was left of the limit when the current wait began.
    allowance: Duration,
    phase_began: Duration,
    waiting_since: Option<Duration>,
    patient_until: Option<Duration>,
    outlasted: Vec<bool>,
    lost: Vec<bool>,
}

impl Wait {
    pub(super) fn new(
        peers: usize,
        max_faults: usize,
        patience: Patience,
        limit: Duration,
    ) -> Self {
        Self {
            patience,
            max_faults,
            allowance: limit,
            phase_began: Duration::ZERO,
            waiting_since: None,
            patient_until: None,
            outlasted: vec![false; peers],
            lost: vec![false; peers],
        }
    }

    pub(super) fn set_lost(&mut self, peer: PeerId, is_lost: bool) {
        self.lost[peer.index()] = is_lost;
    }

    /// Whether to stay in this phase for the `late` peers. If not, the next phase has begun.
    pub(super) fn holds(&mut self, now: Duration, late: &[PeerId], is_reading: bool) -> bool {
        let is_few = late.len() <= self.max_faults;
        let is_hopeless = |peer: &PeerId| self.lost[peer.index()] || self.outlasted[peer.index()];
        let is_in_vain = is_few
            && (self.patience == Patience::Fixed(Duration::ZERO) || late.iter().all(is_hopeless));
        if !is_in_vain && !self.has_given_up() {
            // While this peer is still reading, it has no reason to think the others slow.
            if is_reading {
                return true;
            }
            self.waiting_since.get_or_insert(now);
            if is_few && self.patient_until.is_none() {
                let patience = self.patience.after(now - self.phase_began);
                self.patient_until = Some(now.saturating_add(patience));
            }
            if self.end().is_some_and(|end| now < end) {
                return true;
            }
            late.iter().for_each(|peer| self.outlasted[peer.index()] = true);
        }
        if let Some(since) = self.waiting_since.take() {
            self.allowance = self.allowance.saturating_sub(now - since);
        }
        (self.phase_began, self.patient_until) = (now, None);
        false
    }

    /// When the current wait ends, if there is one.
    pub(super) fn end(&self) -> Option<Duration> {
        let limit = self.waiting_since?.saturating_add(self.allowance);
        Some(self.patient_until.map_or(limit, |until| until.min(limit)))
    }

    pub(super) fn has_given_up(&self) -> bool {
        self.allowance.is_zero()
    }
}
