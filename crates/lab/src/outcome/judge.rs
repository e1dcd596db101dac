//! Judges a run from its trace and its outputs.
//!
//! A run is right if every awaited peer has the exact
//! data, no peer that does not lie has wrong data, and no such peer was convicted.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::bail;
use bucketline_console::{output::printable, units};
use bucketline_protocol::{Conviction, PeerId, ProtocolKind};
use serde::Serialize;

use super::{
    checks::{Check, TestResult},
    compare::Found,
    row::{Fate, Row, by_reason, name_peers},
};
use crate::scenario::{Scenario, TestCase, Trace, Verdict};

/// A judged run. As JSON it is what `run --json` prints, so fields are only ever added.
#[derive(Debug, Serialize)]
pub struct Outcome<'a> {
    pub(super) version: u32,
    pub(super) ok: bool,
    pub(super) outcome: Verdict,
    /// Why it is not `ok`.
    pub(super) problems: Vec<String>,
    pub(super) protocol: ProtocolKind,
    pub(super) peers: usize,
    pub(super) faults: usize,
    pub(super) liars: usize,
    pub(super) bits: u64,
    pub(super) seconds: f64,
    pub(super) max_query_bits: u64,
    pub(super) floor_bits: u64,
    /// `source`, or `peers` where there is no source server or it lost its counts.
    pub(super) counted_by: &'static str,
    pub(super) nodes: Vec<Row>,
    #[serde(rename = "scenario", skip_serializing_if = "Option::is_none")]
    pub(super) test_result: Option<TestResult>,
    #[serde(skip)]
    pub(super) scenario: &'a Scenario,
    #[serde(skip)]
    pub(super) trace: &'a Trace,
}

/// With a digest, the floor is that of the peers that lie, and not of those that the budget fears.
fn floor_bits(scenario: &Scenario, bits: u64) -> u64 {
    let (settings, script) = (scenario.settings, &scenario.script);
    let lies = |&peer: &PeerId| script.faults(peer).iter().any(|fault| fault.is_lie());
    match scenario.climbs() {
        true => settings.floor_bits_with(script.peers().filter(lies).count(), bits),
        false => settings.floor_bits(bits),
    }
}

impl<'a> Outcome<'a> {
    /// The version of the JSON.
    pub const VERSION: u32 = 1;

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
            floor_bits: floor_bits(scenario, bits),
            counted_by: if trace.fully_counted { "source" } else { "peers" },
            nodes: scenario.script.peers().zip(found).map(row).collect(),
            test_result: None,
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
        outcome.test_result = scenario.test_case.as_ref().map(|test_case| outcome.check(test_case));
        outcome
    }

    pub(super) fn judged(&self) -> impl Iterator<Item = &Row> {
        self.nodes.iter().filter(|row| row.judged)
    }

    /// The judged peers that convicted `suspect`, with their proofs.
    pub(super) fn accusers(&self, suspect: PeerId) -> impl Iterator<Item = (PeerId, &Conviction)> {
        self.judged().filter_map(move |row| {
            Some((row.id, row.convictions.iter().find(|proof| proof.peer == suspect)?))
        })
    }

    /// One sentence for each peer that a judged one convicted.
    pub(super) fn convictions(&self) -> impl Iterator<Item = (&Row, String)> {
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

    /// One sentence for each fault that had no effect, so that no run passes for a test of it.
    pub(super) fn unfired_faults(&self) -> Vec<String> {
        let mut owners = BTreeMap::<_, Vec<_>>::new();
        for row in &self.nodes {
            for fault in &row.unfired_faults {
                owners.entry(fault.to_string()).or_default().push(row.id);
            }
        }
        let sentence = |(fault, ids): (String, Vec<_>)| {
            format!("{fault} never fired on {}, so this run did not test it", name_peers(&ids))
        };
        owners.into_iter().map(sentence).collect()
    }

    pub(super) fn find_problems(&self) -> Vec<String> {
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

    /// Holds the run to what a scenario file expects.
    pub(super) fn check(&self, test_case: &TestCase) -> TestResult {
        let expect = &test_case.expect;
        let mut checks = Vec::new();
        let mut check =
            |key, met, expected, found| checks.push(Check { key, met, expected, found });
        let names = |ids: &BTreeSet<PeerId>| name_peers(&Vec::from_iter(ids.iter().copied()));
        let problems = self.problems.join("; ");

        let met = self.outcome == expect.verdict;
        let why = if met || self.ok { String::new() } else { format!(" ({problems})") };
        check("outcome", met, expect.verdict.to_string(), format!("{}{why}", self.outcome));
        if let Some(words) = &expect.error {
            let found = if self.ok { "no error".into() } else { problems.clone() };
            check("error", !self.ok && problems.contains(words), format!("{words:?}"), found);
        }
        for (key, ids, fits) in [
            ("finish", &expect.finish, (|fate| fate == Fate::Exact) as fn(Fate) -> bool),
            ("unfinished", &expect.unfinished, |fate| !matches!(fate, Fate::Exact | Fate::Wrong)),
        ] {
            let Some(ids) = ids else { continue };
            let found = self.nodes.iter().filter(|row| fits(row.fate)).map(|row| row.id).collect();
            check(key, ids.is_subset(&found), names(ids), names(&found));
        }
        if let Some(ids) = &expect.convicted {
            let found = self.convictions().map(|(row, _)| row.id).collect();
            check("convicted", *ids == found, names(ids), names(&found));
        }
        for (key, bound, fits) in [
            ("max-query", expect.max_query, f64::le as fn(&f64, &f64) -> bool),
            ("min-query", expect.min_query, f64::ge),
        ] {
            let Some(bound) = bound else { continue };
            let (query, limit) = (self.max_query_bits, bound.bits(self.bits, self.floor_bits));
            let unit = units::Unit::of(self.bits);
            let expected = format!("{bound} ({})", unit.show(limit as u64));
            let found = format!("{} of n ({})", units::percent(query, self.bits), unit.show(query));
            check(key, fits(&(query as f64), &limit), expected, found);
        }
        if let Some(expected) = expect.gave_up {
            let found = self.judged().any(|row| row.gave_up);
            check("gave-up", found == expected, expected.to_string(), found.to_string());
        }
        if let Some(expected) = expect.rung {
            let found = self.judged().map(|row| row.rung as usize).max().unwrap_or(0);
            check("rung", found == expected, expected.to_string(), found.to_string());
        }
        // A scenario whose event never came has not tested what it says.
        for step in &self.trace.missed {
            check("event", false, step.to_string(), "that the run ended first".into());
        }

        let (name, description) = (test_case.name.clone(), test_case.description.clone());
        TestResult { name, description, passed: checks.iter().all(|check| check.met), checks }
    }

    /// An error unless all went as it should.
    pub fn result(&self) -> anyhow::Result<()> {
        match &self.test_result {
            Some(test_result) => test_result.result(),
            None if self.ok => Ok(()),
            None => bail!("{}", printable(&self.problems.join("; "))),
        }
    }
}
