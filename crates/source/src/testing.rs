//! What the unit tests share.

use proptest::test_runner::{Config, RngSeed};

/// The same cases on every run.
pub(crate) fn seeded() -> Config {
    Config {
        rng_seed: RngSeed::Fixed(1),
        cases: 512,
        failure_persistence: None,
        ..Config::default()
    }
}

/// The headers in `lines`, each written as `name: value`.
pub(crate) fn headers(lines: &str) -> http::HeaderMap {
    let fields = lines.lines().filter_map(|line| line.split_once(':'));
    fields.map(|(name, value)| (name.parse().unwrap(), value.trim().parse().unwrap())).collect()
}
