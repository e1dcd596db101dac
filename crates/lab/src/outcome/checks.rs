//! What came of the expectations in a scenario file.

use anyhow::ensure;
use bucketline_console::output::printable;
use serde::Serialize;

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
pub(super) struct TestResult {
    pub(super) name: String,
    pub(super) description: String,
    pub(super) passed: bool,
    pub(super) checks: Vec<Check>,
}

impl TestResult {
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
