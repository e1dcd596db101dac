//! A page of Prometheus metrics, built afresh from a snapshot for each scrape.

use std::fmt::{self, Display};

use prometheus_client::{
    encoding::{EncodeMetric, MetricEncoder, NoLabelSet, prometheus_text},
    metrics::MetricType,
    registry::Registry,
};

/// A page of metrics. Every name gets the prefix `bucketline_`.
#[derive(Debug)]
pub struct Metrics(Registry);

/// A metric that has been described, and awaits its values.
#[derive(Debug)]
#[must_use]
pub struct Family<'a> {
    registry: &'a mut Registry,
    name: &'static str,
    help: &'static str,
    kind: MetricType,
}

/// A number that a metric can have.
pub trait Sample {
    /// The number.
    fn value(self) -> f64;
}

macro_rules! samples {
    ($($number:ty),*) => {$(
        impl Sample for $number {
            fn value(self) -> f64 {
                self as f64
            }
        }
    )*};
}
samples!(u8, u32, i32, u64, usize, f64);

impl<T: Sample + Copy> Sample for &T {
    fn value(self) -> f64 {
        (*self).value()
    }
}

impl Metrics {
    pub(super) fn new() -> Self {
        Self(Registry::with_prefix("bucketline"))
    }

    /// A count that only grows. Its name ends in `_total`.
    pub fn counter(&mut self, name: &'static str, help: &'static str) -> Family<'_> {
        // The encoder adds the suffix.
        let name = name.trim_end_matches("_total");
        Family { registry: &mut self.0, name, help, kind: MetricType::Counter }
    }

    /// A value that may rise and fall.
    pub fn gauge(&mut self, name: &'static str, help: &'static str) -> Family<'_> {
        Family { registry: &mut self.0, name, help, kind: MetricType::Gauge }
    }

    /// The page in Prometheus's text format.
    pub(super) fn encode(&self) -> String {
        let mut page = String::new();
        prometheus_text::encode(&mut page, &self.0).expect("a string takes any text");
        page
    }
}

impl Family<'_> {
    /// Gives its one value.
    pub fn is(self, value: impl Sample) {
        self.register(vec![(Vec::new(), value.value())]);
    }

    /// Gives a value for each setting of `label`.
    pub fn by(
        self,
        label: &'static str,
        values: impl IntoIterator<Item = (impl Display, impl Sample)>,
    ) {
        let values = values.into_iter();
        self.register(
            values.map(|(key, it)| (vec![(label, key.to_string())], it.value())).collect(),
        );
    }

    /// Gives a value for each setting of several `labels`.
    pub fn by_each<const N: usize>(
        self,
        labels: [&'static str; N],
        values: impl IntoIterator<Item = ([impl Display; N], impl Sample)>,
    ) {
        let values = values.into_iter().map(|(keys, it)| {
            (labels.into_iter().zip(keys.map(|key| key.to_string())).collect(), it.value())
        });
        self.register(values.collect());
    }

    fn register(self, values: Vec<(Labels, f64)>) {
        self.registry.register(self.name, self.help, Series { kind: self.kind, values });
    }
}

type Labels = Vec<(&'static str, String)>;

#[derive(Debug)]
struct Series {
    kind: MetricType,
    values: Vec<(Labels, f64)>,
}

impl Series {
    /// Whole numbers are written without a fraction, for scripts that compare them.
    fn encode_value(&self, mut encoder: MetricEncoder, value: f64) -> fmt::Result {
        let whole = value as u64;
        match (self.kind, whole as f64 == value) {
            (MetricType::Counter, true) => {
                encoder.encode_counter::<NoLabelSet, _, u64>(&whole, None)
            }
            (MetricType::Counter, false) => {
                encoder.encode_counter::<NoLabelSet, _, u64>(&value, None)
            }
            (_, true) => encoder.encode_gauge(&whole),
            (_, false) => encoder.encode_gauge(&value),
        }
    }
}

impl EncodeMetric for Series {
    fn encode(&self, mut encoder: MetricEncoder) -> fmt::Result {
        match &self.values[..] {
            [(labels, value)] if labels.is_empty() => self.encode_value(encoder, *value),
            values => values.iter().try_for_each(|(labels, value)| {
                self.encode_value(encoder.encode_family(labels)?, *value)
            }),
        }
    }

    fn metric_type(&self) -> MetricType {
        self.kind
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_and_numbers_keep_their_form_and_labels_stay_text() {
        let mut page = Metrics::new();
        page.counter("jobs_total", "Jobs").by("name", [("a\"b\n", 2.0), ("c", 0.125)]);
        page.gauge("ready", "Ready").is(1_u8);
        assert_eq!(
            Vec::from_iter(page.encode().lines()),
            [
                "# HELP bucketline_jobs_total Jobs.",
                "# TYPE bucketline_jobs_total counter",
                r#"bucketline_jobs_total{name="a\"b\n"} 2"#,
                r#"bucketline_jobs_total{name="c"} 0.125"#,
                "# HELP bucketline_ready Ready.",
                "# TYPE bucketline_ready gauge",
                "bucketline_ready 1",
            ]
        );
    }
}
