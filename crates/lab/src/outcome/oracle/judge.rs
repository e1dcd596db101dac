//! Judges an oracle's round. It is right if every awaited peer signed medians in the honest range,
//! values could be published, and they all lie in that range too.
//!
//! The peers are judged as those of a download are, with "in range" for "exact".

use anyhow::bail;
use bucketline_console::output;
use bucketline_node::SourceReport;
use bucketline_oracle::{Fate as SourceFate, Feed, PublishError};
use bucketline_protocol::PeerId;
use serde::Serialize;

use crate::{
    outcome::{Found, Outcome, Row},
    scenario::{Node, Provider, Scenario, Tables, Trace, Verdict},
};

/// What a peer left as its report.
#[derive(Debug)]
pub enum Signed {
    Nothing,
    InRange,
    /// For this reason.
    Wrong(String),
}

/// What came of all the reports together.
#[derive(Debug, Default, Serialize)]
pub struct Published {
    /// How many keys have a value.
    pub values: usize,
    pub outside_range: usize,
    /// Names some of those outside.
    #[serde(skip)]
    pub objection: Option<String>,
    pub signers: Vec<PeerId>,
    pub set_aside: Vec<String>,
}

/// One source's result. Peers may differ on its fate, so each fate lists its honest peers.
#[derive(Debug, Default, Serialize)]
pub(super) struct SourceRow {
    pub(super) id: usize,
    pub(super) name: String,
    pub(super) faults: Vec<String>,
    /// Whether it bounds the honest range.
    pub(super) honest: bool,
    pub(super) delivered: Vec<PeerId>,
    pub(super) failed: Vec<PeerId>,
    pub(super) timed_out: Vec<PeerId>,
    pub(super) not_waited_for: Vec<PeerId>,
    /// Why it failed, as the first peer to say so has it.
    pub(super) error: Option<String>,
    /// The most that it served to an honest peer, by its own count.
    pub(super) max_query_bits: u64,
}

impl SourceRow {
    fn new(id: usize, provider: &Provider, tables: &Tables, run: &Outcome<'_>) -> Self {
        let mut row = Self {
            id,
            name: provider.name(),
            faults: provider.faults.iter().map(ToString::to_string).collect(),
            honest: tables.is_honest(provider),
            ..Self::default()
        };
        let served = &run.trace.nodes[&Node::Source(id)].served_bits;
        for peer in run.judged().map(|row| row.id) {
            let bits = served.get(peer.index()).copied().unwrap_or(0);
            row.max_query_bits = row.max_query_bits.max(bits);
            let Some(part) = parts(run.trace, peer).get(id - 1) else { continue };
            match &part.fate.fate {
                SourceFate::Delivered { .. } => row.delivered.push(peer),
                SourceFate::Failed { reason, .. } => {
                    row.error.get_or_insert_with(|| reason.clone());
                    row.failed.push(peer);
                }
                SourceFate::TimedOut => row.timed_out.push(peer),
                _ => row.not_waited_for.push(peer),
            }
        }
        row
    }
}

/// What `peer` last said of each source.
fn parts(trace: &Trace, peer: PeerId) -> &[SourceReport] {
    trace.peer(peer).report.as_ref().map_or(&[], |report| &report.sources)
}

/// A judged round. As JSON it is what `oracle run --json` prints, so fields are only ever added.
#[derive(Debug, Serialize)]
pub struct OracleOutcome<'a> {
    #[serde(flatten)]
    pub(super) run: Outcome<'a>,
    pub(super) keys: usize,
    pub(super) bad_sources: usize,
    /// What a peer pays to read, alone, every source that served anything.
    pub(super) naive_query_bits: u64,
    #[serde(flatten)]
    pub(super) published: Published,
    pub(super) sources: Vec<SourceRow>,
}

impl<'a> OracleOutcome<'a> {
    /// Judges a round in which each peer `signed` so.
    pub fn judge(
        scenario: &'a Scenario,
        tables: &Tables,
        trace: &'a Trace,
        feed: &Feed,
        signed: &[Signed],
        published: Result<Published, &PublishError>,
    ) -> Self {
        let found = signed.iter().map(|signed| match signed {
            Signed::Nothing => Found::Nothing,
            Signed::InRange => Found::Exact,
            Signed::Wrong(_) => Found::Wrong { byte: 0 },
        });
        let mut run = Outcome::judge(scenario, trace, 0, &Vec::from_iter(found));
        for (row, signed) in run.nodes.iter_mut().zip(signed) {
            if let Signed::Wrong(why) = signed {
                row.error = Some(why.clone());
            }
            note_convictions(row, tables, trace);
        }
        let source = |(id, provider)| SourceRow::new(id, provider, tables, &run);
        let sources: Vec<_> = (1..).zip(&tables.providers).map(source).collect();
        let answered = |row: &&SourceRow| row.max_query_bits > 0 || !row.delivered.is_empty();
        let (answered, array_bits) = (sources.iter().filter(answered), feed.array_bytes() * 8);
        let answered = answered.count() as u64;
        run.bits = answered * array_bits;
        run.floor_bits = answered * scenario.settings.floor_bits(array_bits);

        run.problems = run.find_problems();
        let published = published.unwrap_or_else(|error| {
            // Too few reports only follow from what is wrong with the peers.
            if run.problems.is_empty() {
                run.problems.push(format!("nothing can be published: {error}"));
            }
            Published::default()
        });
        if let Some(objection) = &published.objection {
            run.problems.insert(0, format!("as published, {objection}"));
            run.outcome = Verdict::Wrong;
        }
        run.ok = run.problems.is_empty();
        if !run.ok && run.outcome == Verdict::Exact {
            run.outcome = Verdict::Failed;
        }
        run.test_result = scenario.test_case.as_ref().map(|test_case| run.check(test_case));
        let (keys, bad_sources) = (feed.keys().count(), tables.oracle.max_bad_sources);
        Self { naive_query_bits: run.bits, run, keys, bad_sources, published, sources }
    }

    /// Whether the values are fit to be written.
    pub fn is_ok(&self) -> bool {
        self.run.ok
    }

    /// An error unless all went as it should.
    pub fn result(&self) -> anyhow::Result<()> {
        match &self.run.test_result {
            Some(test_result) => test_result.result(),
            None if self.run.ok => Ok(()),
            None => {
                // A source that equivocates gives each peer its own words for the same trouble.
                let (first, others) = (&self.run.problems[0], self.run.problems.len() - 1);
                let more =
                    if others > 0 { format!(" (and {others} more in --json)") } else { "".into() };
                bail!("{}{more}", output::printable(first))
            }
        }
    }
}

/// Takes the convictions that prove a lie: those over a source that told all peers the same.
fn note_convictions(row: &mut Row, tables: &Tables, trace: &Trace) {
    use bucketline_source::server::SourceFault::Equivocate;
    let parts = parts(trace, row.id).iter().zip(&tables.providers);
    let sound = parts.filter(|(_, provider)| !provider.faults.contains(&Equivocate));
    row.convictions = sound.flat_map(|(part, _)| part.convictions.clone()).collect();
    row.convictions.sort_by_key(|conviction| conviction.peer);
    row.convictions.dedup_by_key(|conviction| conviction.peer);
    row.convicted = row.convictions.iter().map(|conviction| conviction.peer).collect();
}
