//! Settling pieces from what peers report. [`asking`] gets the reports, [`relay`] gets them by
//! another way when they do not come, and [`weighing`] judges them.
//!
//! A piece is *open* while it needs more reports: it is not settled, not being read from the
//! source, and not waiting for a probe. A piece that has closed never opens again.

mod asking;
mod relay;
mod weighing;

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
};

use self::relay::Relay;
pub(crate) use self::relay::answer_want;
use super::{Pieces, requests::Requests, tally::Tally};
use crate::{
    contract::{Context, ProbeId},
    vocabulary::{PeerId, Runs},
};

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
    relay: Relay,
    /// How many convicts there were when every tally was last judged.
    convicts: usize,
    quorum: Option<usize>,
}

struct Probe {
    id: ProbeId,
    bit: u64,
    /// What each peer said of the bit. Noted now, since the piece may settle before the answer.
    votes: Vec<(PeerId, bool)>,
}

impl Collector {
    pub(crate) fn new(cx: &Context) -> Self {
        let (pieces, peers) = (Pieces::new(cx.params()), cx.settings().peers());
        Self {
            pieces,
            open: pieces.outside(cx.known()),
            requests: vec![Requests::default(); peers],
            reported_bits: vec![0; peers],
            tallies: BTreeMap::new(),
            disputed: BTreeSet::new(),
            probe: None,
            relay: Relay::default(),
            convicts: 0,
            quorum: None,
        }
    }

    /// The collector for a protocol that is starting. It carries on from one that was catching up,
    /// since no piece may be asked for twice on a connection.
    pub(crate) fn resume(cx: &mut Context) -> Self {
        cx.take_over().map_or_else(|| Self::new(cx), Self::forgiving)
    }

    /// Lets every peer off what it owes, keeping the reports.
    pub(crate) fn forgiving(mut self) -> Self {
        self.requests.iter_mut().for_each(Requests::forgive);
        self
    }

    /// Settles open pieces on `votes` equal votes, which must be more than there may be liars.
    pub(crate) fn with_quorum(self, votes: usize) -> Self {
        Self { quorum: Some(votes), ..self }
    }

    /// Whether one report settles a piece.
    fn one_report_suffices(&self, cx: &Context) -> bool {
        self.quorum.unwrap_or(cx.max_liars() + 1) == 1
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
        (cx.max_liars() + 1).saturating_sub(cx.convicts())
    }

    /// How much `peer` has reported on, in answer to requests.
    pub(crate) fn reported_bits(&self, peer: PeerId) -> u64 {
        self.reported_bits[peer.index()]
    }

    /// Reads the open ones of `pieces` from the source, which closes them.
    pub(crate) fn read(&mut self, cx: &mut Context, pieces: Range<u64>) {
        for run in self.open.within(pieces) {
            cx.read(self.pieces.span(run.clone()));
            self.open.remove(run);
        }
    }

    /// Gives up the reports.
    pub(crate) fn abandon(self, cx: &mut Context) {
        self.tallies.into_values().for_each(|tally| tally.release(cx));
    }
}
