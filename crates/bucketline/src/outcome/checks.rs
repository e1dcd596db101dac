//! Holds a run to what its scenario expects.

use std::collections::BTreeSet;

use anyhow::ensure;
use bucketline_protocol::PeerId;
use serde::Serialize;

use super::{Fate, Outcome, name_peers};
use crate::{
    common::{output::printable, units},
    scenario::Lesson,
};

/// One expectation, and what came of it.
#[derive(Debug, Serialize)]
pub(super) struct Check {
    /// Its key in the scenario file.
    pub(super) key: &'static str,
    pub(super) met: bool,
    pub(super) expected: String,
    pub(super) found: String,
}

/// A scenario's checks.
#[derive(Debug, Serialize)]
pub(super) struct Marking {
    pub(super) name: String,
    pub(super) description: String,
    pub(super) passed: bool,
    pub(super) checks: Vec<Check>,
}

impl Marking {
    pub(super) fn new(lesson: &Lesson, run: &Outcome<'_>) -> Self {
        let expect = &lesson.expect;
        let mut checks = Vec::new();
        let mut check =
            |key, met, expected, found| checks.push(Check { key, met, expected, found });
        let names = |ids: &BTreeSet<PeerId>| name_peers(&Vec::from_iter(ids.iter().copied()));
        let problems = run.problems.join("; ");

        let met = run.outcome == expect.verdict;
        let why = if met || run.ok { String::new() } else { format!(" ({problems})") };
        check("outcome", met, expect.verdict.to_string(), format!("{}{why}", run.outcome));
        if let Some(words) = &expect.error {
            let found = if run.ok { "no error".into() } else { problems.clone() };
            check("error", !run.ok && problems.contains(words), format!("{words:?}"), found);
        }
        for (key, ids, fits) in [
            ("finish", &expect.finish, (|fate| fate == Fate::Exact) as fn(Fate) -> bool),
            ("unfinished", &expect.unfinished, |fate| !matches!(fate, Fate::Exact | Fate::Wrong)),
        ] {
            let Some(ids) = ids else { continue };
            let found = run.nodes.iter().filter(|row| fits(row.fate)).map(|row| row.id).collect();
            check(key, ids.is_subset(&found), names(ids), names(&found));
        }
        if let Some(ids) = &expect.convicted {
            let found = run.convictions().map(|(row, _)| row.id).collect();
            check("convicted", *ids == found, names(ids), names(&found));
        }
        for (key, bound, fits) in [
            ("max-query", expect.max_query, f64::le as fn(&f64, &f64) -> bool),
            ("min-query", expect.min_query, f64::ge),
        ] {
            let Some(bound) = bound else { continue };
            let (query, limit) = (run.max_query_bits, bound.bits(run.bits, run.floor_bits));
            let expected = format!("{bound} ({} bits)", units::grouped(limit as u64));
            let share = units::percent(query, run.bits);
            let found = format!("{share} of n ({} bits)", units::grouped(query));
            check(key, fits(&(query as f64), &limit), expected, found);
        }
        if let Some(expected) = expect.gave_up {
            let found = run.judged().any(|row| row.gave_up);
            check("gave-up", found == expected, expected.to_string(), found.to_string());
        }
        // A scenario whose event never came has not tested what it says.
        for step in &run.trace.missed {
            check("event", false, step.to_string(), "that the run ended first".into());
        }

        let (name, description) = (lesson.name.clone(), lesson.description.clone());
        Self { name, description, passed: checks.iter().all(|check| check.met), checks }
    }

    /// An error that names every expectation which was not met.
    pub(super) fn result(&self) -> anyhow::Result<()> {
        let unmet = self.checks.iter().filter(|check| !check.met);
        let unmet: Vec<_> = unmet
            .map(|check| {
                format!("`{}`: expected {}, found {}", check.key, check.expected, check.found)
            })
            .collect();
        ensure!(self.passed, printable(&format!("{} failed: {}", self.name, unmet.join("; "))));
        Ok(())
    }
}
