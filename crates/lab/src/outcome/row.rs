//! One peer's line in a result.

use std::fmt;

use bucketline_console::output::list;
use bucketline_daemon::Digest;
use bucketline_node::Report;
use bucketline_protocol::{Conviction, Fault, PeerId};
use bucketline_source::Usage;
use serde::Serialize;

use super::compare::Found;
use crate::scenario::{Ending, History, Node, Scenario, Trace};

/// What became of a peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Fate {
    Exact,
    Wrong,
    Failed,
    Crashed,
    Killed,
    Paused,
    CutOff,
    /// Still at work when the run ended.
    Unfinished,
    /// A daemon that the operator cannot reach.
    Down,
    Cancelled,
    /// A daemon whose digest too few others report.
    Unconfirmed,
}

impl Fate {
    fn of(found: Found, history: &History) -> Self {
        match (found, &history.ending) {
            (Found::Exact, _) => Self::Exact,
            (Found::Wrong { .. }, _) => Self::Wrong,
            (_, Some((_, Ending::Crashed))) => Self::Crashed,
            (_, Some(_)) => Self::Failed,
            _ if history.condition.killed => Self::Killed,
            _ if history.condition.paused => Self::Paused,
            _ if history.condition.cut => Self::CutOff,
            _ => Self::Unfinished,
        }
    }
}

impl fmt::Display for Fate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Exact => "exact",
            Self::Wrong => "WRONG",
            Self::Failed => "failed",
            Self::Crashed => "crashed",
            Self::Killed => "killed",
            Self::Paused => "paused",
            Self::CutOff => "cut off",
            Self::Unfinished => "unfinished",
            Self::Down => "down",
            Self::Cancelled => "cancelled",
            Self::Unconfirmed => "unconfirmed",
        })
    }
}

/// One peer's result. What only the peer knows is 0 or null if it gave no report.
#[derive(Debug, Serialize)]
pub struct Row {
    pub id: PeerId,
    pub faulty: bool,
    pub faults: Vec<Fault>,
    /// Those of its faults that had no effect.
    pub unfired_faults: Vec<Fault>,
    pub fate: Fate,
    pub correct: bool,
    pub error: Option<String>,
    pub seconds: Option<f64>,
    pub query_bits: u64,
    pub source_requests: u64,
    pub convicted: Vec<PeerId>,
    pub convictions: Vec<Conviction>,
    pub reported: bool,
    pub resumed_bits: u64,
    pub messages_sent: u64,
    pub bytes_sent: u64,
    pub bytes_received: u64,
    pub bytes_received_from: Vec<u64>,
    pub phase: u32,
    pub gave_up: bool,
    /// The digest that it trusted, and where that came from.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub digest: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub digest_from: Option<String>,
    pub rung: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub repaired_from: Option<PeerId>,
    pub peak_memory_bytes: Option<u64>,
    /// What a daemon says of its output.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sha256: Option<Digest>,
    /// Whether it had to finish, and so counts towards Q.
    #[serde(skip)]
    pub judged: bool,
}

impl Row {
    pub(super) fn new(
        id: PeerId,
        scenario: &Scenario,
        trace: &Trace,
        found: Found,
        awaited: bool,
    ) -> Self {
        let (settings, history) = (scenario.settings, trace.peer(id));
        let blank = || Report::new(id, settings.protocol(), settings.peers());
        let report = history.report.clone().unwrap_or_else(blank);
        let Usage { mut bits, mut requests, .. } = trace.drawn[id.index()];
        if !trace.fully_counted {
            bits = bits.max(report.query_bits);
            requests = requests.max(report.source_requests);
        }
        let fate = Fate::of(found, history);
        let error = match (found, &history.ending) {
            (Found::Wrong { byte }, _) => {
                Some(format!("the output differs from the input at byte {byte}"))
            }
            (_, Some((_, Ending::Failed(reason)))) => Some(reason.clone()),
            (Found::Nothing, Some((_, Ending::Finished))) => Some("it left no output".into()),
            _ => None,
        };
        let finished = history.ending.as_ref().filter(|(_, ending)| *ending == Ending::Finished);
        let convictions = history.convictions();
        // A peer that someone else killed is one more crash, and no fault of the software.
        let killed_from_outside = fate == Fate::Crashed && !scenario.script.is_faulty(id);
        Self {
            id,
            faulty: scenario.script.is_faulty(id) || killed_from_outside,
            faults: scenario.script.faults(id).to_vec(),
            unfired_faults: history.unfired(scenario.script.faults(id)),
            fate,
            correct: found == Found::Exact,
            error,
            seconds: finished.map(|(time, _)| time.as_secs_f64()),
            query_bits: bits,
            source_requests: requests,
            convicted: convictions.iter().map(|conviction| conviction.peer).collect(),
            convictions,
            reported: history.report.is_some(),
            judged: awaited && !killed_from_outside,
            ..Self::reporting(fate, report)
        }
    }

    /// A row with what `report` says, and no judgement yet.
    pub fn reporting(fate: Fate, report: Report) -> Self {
        Self {
            id: report.id,
            faulty: false,
            faults: Vec::new(),
            unfired_faults: Vec::new(),
            fate,
            correct: false,
            error: report.error,
            seconds: None,
            query_bits: report.query_bits,
            source_requests: report.source_requests,
            convicted: report.convicted,
            convictions: report.convictions,
            reported: false,
            resumed_bits: report.resumed_bits,
            messages_sent: report.messages_sent,
            bytes_sent: report.bytes_sent,
            bytes_received: report.bytes_received,
            bytes_received_from: report.bytes_received_from,
            phase: report.phase,
            gave_up: report.gave_up,
            digest: report.digest,
            digest_from: report.digest_from,
            rung: report.rung,
            repaired_from: report.repaired_from,
            peak_memory_bytes: report.peak_memory_bytes,
            sha256: None,
            judged: true,
        }
    }

    pub(super) fn lies(&self) -> bool {
        self.faults.iter().any(|fault| fault.is_lie())
    }
}

/// One sentence for each distinct reason that `rows` have no exact output.
pub fn by_reason<'a>(rows: impl Iterator<Item = &'a Row>) -> Vec<String> {
    let mut groups: Vec<(String, Vec<PeerId>)> = Vec::new();
    for row in rows {
        let reason = row.error.clone().unwrap_or_else(|| format!("{}, with no output", row.fate));
        match groups.iter_mut().find(|(known, _)| *known == reason) {
            Some((_, ids)) => ids.push(row.id),
            None => groups.push((reason, vec![row.id])),
        }
    }
    groups.iter().map(|(reason, ids)| format!("{}: {reason}", name_peers(ids))).collect()
}

/// `ids`, which are in order, as `peers 1, 2, 5-9`.
pub fn name_peers(ids: &[PeerId]) -> String {
    let runs = ids.chunk_by(|a, b| a.index() + 1 == b.index()).map(|run| match run {
        [first, _, .., last] => format!("{first}-{last}"),
        short => list(short),
    });
    match ids {
        [] => "nobody".into(),
        [id] => Node::Peer(*id).to_string(),
        _ => format!("peers {}", list(runs)),
    }
}
