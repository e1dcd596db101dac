//! Judges a run from its trace and its outputs, and shows the result as a table, JSON or a page.
//!
//! Nothing here knows how the cluster was run. A run is right if every awaited peer has the exact
//! data, no peer that does not lie has wrong data, and no such peer was convicted.

mod checks;
mod compare;
mod delivery;
mod html;
pub(crate) mod oracle;
mod table;

use std::{fmt, path::Path};

use anyhow::{Context, bail};
use bucketline_peer::{Report, daemon::Digest};
use bucketline_protocol::{Conviction, Fault, PeerId, ProtocolKind};
use bucketline_source::Usage;
use serde::Serialize;

use self::checks::Marking;
pub(crate) use self::{
    compare::{Found, compare},
    delivery::Delivery,
};
use crate::{
    common::output::{self, list},
    scenario::{Ending, History, Node, Scenario, Trace, Verdict},
};

/// What became of a peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Fate {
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
struct Row {
    id: PeerId,
    faulty: bool,
    faults: Vec<Fault>,
    fate: Fate,
    correct: bool,
    error: Option<String>,
    seconds: Option<f64>,
    query_bits: u64,
    source_requests: u64,
    convicted: Vec<PeerId>,
    convictions: Vec<Conviction>,
    reported: bool,
    resumed_bits: u64,
    messages_sent: u64,
    bytes_sent: u64,
    bytes_received: u64,
    bytes_received_from: Vec<u64>,
    phase: u32,
    gave_up: bool,
    peak_memory_bytes: Option<u64>,
    /// What a daemon says of its output.
    #[serde(skip_serializing_if = "Option::is_none")]
    sha256: Option<Digest>,
    /// Whether it had to finish, and so counts towards Q.
    #[serde(skip)]
    judged: bool,
}

impl Row {
    fn new(id: PeerId, scenario: &Scenario, trace: &Trace, found: Found, awaited: bool) -> Self {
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
    fn reporting(fate: Fate, report: Report) -> Self {
        Self {
            id: report.id,
            faulty: false,
            faults: Vec::new(),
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
            peak_memory_bytes: report.peak_memory_bytes,
            sha256: None,
            judged: true,
        }
    }

    fn lies(&self) -> bool {
        self.faults.iter().any(|fault| fault.is_lie())
    }
}

/// A judged run. As JSON it is what `run --json` prints, so fields are only ever added.
#[derive(Debug, Serialize)]
pub(crate) struct Outcome<'a> {
    version: u32,
    ok: bool,
    outcome: Verdict,
    /// Why it is not `ok`.
    problems: Vec<String>,
    protocol: ProtocolKind,
    peers: usize,
    faults: usize,
    liars: usize,
    bits: u64,
    seconds: f64,
    max_query_bits: u64,
    floor_bits: u64,
    /// `source`, or `peers` where there is no source server or it lost its counts.
    counted_by: &'static str,
    nodes: Vec<Row>,
    #[serde(rename = "scenario", skip_serializing_if = "Option::is_none")]
    marking: Option<Marking>,
    #[serde(skip)]
    scenario: &'a Scenario,
    #[serde(skip)]
    trace: &'a Trace,
}

impl<'a> Outcome<'a> {
    const VERSION: u32 = 1;

    /// Judges a run over `bits` of data, after which each peer's output was `found` so.
    pub(crate) fn judge(
        scenario: &'a Scenario,
        trace: &'a Trace,
        bits: u64,
        found: &[Found],
    ) -> Self {
        let (settings, awaited) = (scenario.settings, scenario.script.awaited());
        let row = |(id, &found)| Row::new(id, scenario, trace, found, awaited.contains(&id));
        let mut outcome = Self {
            version: Self::VERSION,
            ok: false,
            outcome: Verdict::Failed,
            problems: Vec::new(),
            protocol: settings.protocol(),
            peers: settings.peers(),
            faults: settings.max_faults(),
            liars: settings.max_liars(),
            bits,
            seconds: trace.elapsed.as_secs_f64(),
            max_query_bits: 0,
            floor_bits: settings.floor_bits(bits),
            counted_by: if trace.fully_counted { "source" } else { "peers" },
            nodes: scenario.script.peers().zip(found).map(row).collect(),
            marking: None,
            scenario,
            trace,
        };
        outcome.max_query_bits = outcome.judged().map(|row| row.query_bits).max().unwrap_or(0);
        outcome.problems = outcome.find_problems();
        outcome.ok = outcome.problems.is_empty();
        if outcome.ok {
            outcome.outcome = Verdict::Exact;
        } else if outcome.nodes.iter().any(|row| row.fate == Fate::Wrong && !row.lies()) {
            outcome.outcome = Verdict::Wrong;
        }
        outcome.marking = scenario.lesson.as_ref().map(|lesson| Marking::new(lesson, &outcome));
        outcome
    }

    fn judged(&self) -> impl Iterator<Item = &Row> {
        self.nodes.iter().filter(|row| row.judged)
    }

    /// The judged peers that convicted `suspect`, with their proofs.
    fn accusers(&self, suspect: PeerId) -> impl Iterator<Item = (PeerId, &Conviction)> {
        self.judged().filter_map(move |row| {
            Some((row.id, row.convictions.iter().find(|proof| proof.peer == suspect)?))
        })
    }

    /// One sentence for each peer that a judged one convicted.
    fn convictions(&self) -> impl Iterator<Item = (&Row, String)> {
        self.nodes.iter().filter_map(|row| {
            let (first, proof) = self.accusers(row.id).next()?;
            let others = match self.accusers(row.id).count() - 1 {
                0 => String::new(),
                1 => "; 1 other convicted it too".into(),
                count => format!("; {count} others convicted it too"),
            };
            Some((row, format!("{proof}, as peer {first} proved{others}")))
        })
    }

    fn find_problems(&self) -> Vec<String> {
        let mut problems = Vec::from_iter(self.trace.broken_off.clone());
        let amiss = |row: &&Row| match row.fate {
            Fate::Exact => false,
            Fate::Wrong => !row.lies(),
            Fate::Unfinished => row.judged && self.trace.broken_off.is_none(),
            _ => row.judged,
        };
        problems.extend(by_reason(self.nodes.iter().filter(amiss)));
        if self.judged().next().is_none() {
            problems.push("no honest peer is left".into());
        }
        // A source that tells each peer something else makes honest peers look like liars.
        if self.scenario.source_faults.is_empty() {
            let framed = self.convictions().filter(|(row, _)| !row.lies());
            problems.extend(framed.map(|(_, proof)| format!("a false conviction: {proof}")));
        }
        problems
    }

    /// Prints the result, writes the page if asked, and is an error unless all went as it should.
    pub(crate) fn deliver(&self, json: bool, page: Option<&Path>) -> anyhow::Result<()> {
        if json { output::print_json(self) } else { output::print(table::render(self)) }?;
        if let Some(path) = page {
            std::fs::write(path, html::render(self))
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
        match &self.marking {
            Some(marking) => marking.result(),
            None if self.ok => Ok(()),
            None => bail!("{}", output::printable(&self.problems.join("; "))),
        }
    }
}

/// One sentence for each distinct reason that `rows` have no exact output.
fn by_reason<'a>(rows: impl Iterator<Item = &'a Row>) -> Vec<String> {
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
fn name_peers(ids: &[PeerId]) -> String {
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
