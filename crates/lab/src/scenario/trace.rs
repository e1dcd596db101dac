//! The record of a run: what each node did and when, and what the sources counted.

use std::{collections::BTreeMap, time::Duration};

use bucketline_net::PublicKey;
use bucketline_node::{Report, Throughput};
use bucketline_protocol::{Conviction, Fault, PeerId};
use bucketline_source::Usage;

use super::{Action, Condition, Node, Step};

/// A moment in a node's life.
#[derive(Clone, Debug, PartialEq)]
pub enum Mark {
    Phase(u32),
    Rung(u32),
    /// From this peer's version.
    Repaired(PeerId),
    Convicted(Conviction),
    Dropped(PeerId, String),
    GaveUp,
    Ended(Ending),
    Suffered(Action),
}

/// How a node's work ended, if it did before the run.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ending {
    Finished,
    Failed(String),
    /// By SIGKILL, and not at an event's bidding.
    Crashed,
}

/// The record of one node.
#[derive(Clone, Debug, Default)]
pub struct History {
    /// In order, with times since the launch.
    pub marks: Vec<(Duration, Mark)>,
    pub condition: Condition,
    /// Of its last start.
    pub ending: Option<(Duration, Ending)>,
    /// The last that it gave.
    pub report: Option<Report>,
    /// Whether it has left in good order, and so has not crashed.
    pub left: bool,
    pub known_bits: u64,
    pub waiting_for: Vec<PeerId>,
    pub throughput: Throughput,
    /// Of a source: what it has served to each peer.
    pub served_bits: Vec<u64>,
}

impl History {
    /// Those of its `faults` that are known to have had no effect.
    pub fn unfired(&self, faults: &[Fault]) -> Vec<Fault> {
        let crashed = self.marks.iter().any(|(_, mark)| *mark == Mark::Ended(Ending::Crashed));
        // An oracle's report lists none, but a peer that has left has not crashed.
        let is_unfired = |fault: &Fault| match fault {
            Fault::CrashAfter(_) | Fault::CrashAtPhase(_) => self.left && !crashed,
            _ => self.report.as_ref().is_some_and(|report| report.unfired_faults.contains(fault)),
        };
        faults.iter().copied().filter(is_unfired).collect()
    }

    /// Every peer that it convicted, each with the first proof.
    pub fn convictions(&self) -> Vec<Conviction> {
        let announced = self.marks.iter().filter_map(|(_, mark)| match mark {
            Mark::Convicted(conviction) => Some(conviction),
            _ => None,
        });
        let mut first = BTreeMap::new();
        for conviction in announced.chain(self.report.iter().flat_map(|r| &r.convictions)) {
            first.entry(conviction.peer).or_insert(*conviction);
        }
        first.into_values().collect()
    }
}

/// The record of a run.
#[derive(Clone, Debug, Default)]
pub struct Trace {
    pub nodes: BTreeMap<Node, History>,
    /// From the launch until the last awaited peer ended, or the run was broken off.
    pub elapsed: Duration,
    /// The size of the data, as the peers give it.
    pub bits: u64,
    /// Why the run was broken off.
    pub broken_off: Option<String>,
    /// Events whose moment never came.
    pub missed: Vec<Step>,
    /// By peer, over all sources and their restarts.
    pub drawn: Vec<Usage>,
    /// Whether `drawn` misses nothing. A source that is killed takes its last counts with it.
    pub fully_counted: bool,
    /// The peers' identities, in order.
    pub peer_keys: Vec<PublicKey>,
}

impl Trace {
    pub fn peer(&self, peer: PeerId) -> &History {
        &self.nodes[&Node::Peer(peer)]
    }
}
