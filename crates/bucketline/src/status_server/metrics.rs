//! Prometheus's text format, version 0.0.4.
//!
//! `prometheus-client` writes only OpenMetrics, whose counters `promtool check metrics` rejects.

use std::fmt::{Display, Write};

pub(super) const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// A page of metrics. Every name gets the prefix `bucketline_`.
#[derive(Debug, Default)]
pub(crate) struct Metrics(pub(super) String);

/// A metric that has been described, and awaits its values.
#[derive(Debug)]
#[must_use]
pub(crate) struct Family<'a> {
    page: &'a mut String,
    name: &'static str,
}

impl Metrics {
    /// A count that only grows. Its name ends in `_total`.
    pub(crate) fn counter(&mut self, name: &'static str, help: &'static str) -> Family<'_> {
        self.describe(name, "counter", help)
    }

    /// A value that may rise and fall.
    pub(crate) fn gauge(&mut self, name: &'static str, help: &'static str) -> Family<'_> {
        self.describe(name, "gauge", help)
    }

    fn describe(&mut self, name: &'static str, kind: &str, help: &str) -> Family<'_> {
        let _ =
            writeln!(self.0, "# HELP bucketline_{name} {help}.\n# TYPE bucketline_{name} {kind}");
        Family { page: &mut self.0, name }
    }
}

impl Family<'_> {
    /// Gives its one value.
    pub(crate) fn is(self, value: impl Display) {
        let _ = writeln!(self.page, "bucketline_{} {value}", self.name);
    }

    /// Gives a value for each setting of `label`.
    pub(crate) fn by(
        self,
        label: &str,
        values: impl IntoIterator<Item = (impl Display, impl Display)>,
    ) {
        for (key, value) in values {
            let key =
                key.to_string().replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
            let _ = writeln!(self.page, "bucketline_{}{{{label}=\"{key}\"}} {value}", self.name);
        }
    }
}
