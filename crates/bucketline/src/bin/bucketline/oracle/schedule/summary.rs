//! What became of one scheduled round.

use std::fmt;

use bucketline_node::{Fate, Report, SourceReport, cluster::Cluster};
use bucketline_oracle::Publication;
use serde::Serialize;

const MILLION: f64 = 1e6;

/// A line of `--json`, and part of `/status`, so fields are only ever added.
#[derive(Clone, Default, Serialize)]
pub(super) struct Summary {
    version: u32,
    pub(super) ok: bool,
    pub(super) round: u64,
    pub(super) error: Option<String>,
    pub(super) seconds: f64,
    pub(super) reports: usize,
    pub(super) keys: usize,
    pub(super) values: usize,
    /// The widest that the reports of one key differ, as a fraction of its value.
    pub(super) spread: f64,
    pub(super) sources: Vec<SourceSummary>,
}

/// What the peers say of one source or provider.
#[derive(Clone, Default, Serialize)]
pub(super) struct SourceSummary {
    pub(super) name: String,
    pub(super) delivered: usize,
    pub(super) failed: usize,
    pub(super) unfinished: usize,
    pub(super) timed_out: usize,
    /// The furthest that it was from a median, as a fraction of that. The peers' middle figure, as
    /// is the next, so that a few liars cannot set it.
    pub(super) deviation: Option<f64>,
    pub(super) missing_keys: Option<u64>,
}

impl Summary {
    pub(super) fn new(round: u64, keys: usize) -> Self {
        Self { version: 1, round, keys, ..Self::default() }
    }

    /// Names come from this machine's cluster file, so a daemon cannot choose a metric's labels.
    pub(super) fn add_claims(&mut self, cluster: &Cluster, claims: &[&Report]) {
        let summarize = |(index, name): (usize, String)| {
            let lines: Vec<_> =
                claims.iter().filter_map(|claim| claim.sources.get(index)).collect();
            let count = |is: fn(&Fate) -> bool| lines.iter().filter(|it| is(&it.fate.fate)).count();
            let middle = |figure: fn(&SourceReport) -> Option<u64>| {
                let mut figures: Vec<_> = lines.iter().filter_map(|line| figure(line)).collect();
                figures.sort_unstable();
                figures.get(figures.len() / 2).copied()
            };
            SourceSummary {
                name,
                delivered: count(|fate| matches!(fate, Fate::Delivered { .. })),
                failed: count(|fate| matches!(fate, Fate::Failed { .. })),
                unfinished: count(|fate| *fate == Fate::Unfinished),
                timed_out: count(|fate| *fate == Fate::TimedOut),
                deviation: middle(|line| line.deviation_ppm).map(|ppm| ppm as f64 / MILLION),
                missing_keys: middle(|line| match line.fate.fate {
                    Fate::Delivered { missing_cells, .. } => Some(missing_cells as u64),
                    _ => None,
                }),
            }
        };
        self.sources = cluster.source_names().into_iter().enumerate().map(summarize).collect();
    }

    pub(super) fn add_publication(&mut self, publication: &Publication) {
        self.values = publication.cells.iter().flatten().count();
        self.spread = publication.spread_ppm as f64 / MILLION;
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { round, values, keys, reports, seconds, .. } = self;
        match &self.error {
            Some(error) => write!(f, "round {round} failed: {error}"),
            None => write!(
                f,
                "round {round}: {values} of {keys} keys from {reports} reports in {seconds:.2} s, \
                 spread {:.4}%",
                100.0 * self.spread
            ),
        }
    }
}
