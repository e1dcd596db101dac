use std::time::Duration;

use bucketline_protocol::{Patience, ProtocolKind, Settings};
use bucketline_sim::{Outcome, Scenario};

pub fn settings(protocol: ProtocolKind, peers: usize, faults: usize, liars: usize) -> Settings {
    Settings::new(protocol, peers, Some(faults), Some(liars)).unwrap()
}

/// A run of the pure asynchronous protocol.
pub fn impatient(settings: Settings, bits: u64, adversary: &str, seed: u64) -> Scenario {
    let mut scenario = Scenario::new(settings, bits, &adversary.parse().unwrap(), seed);
    scenario.patience = Patience::Fixed(Duration::ZERO);
    scenario
}

#[track_caller]
pub fn passes(scenario: &Scenario) -> Outcome {
    let outcome = scenario.run();
    assert_eq!(outcome.failure, None, "{scenario}");
    outcome
}

/// Everything that happens in a run, as text.
pub fn trace(scenario: &Scenario) -> String {
    let mut text = String::new();
    scenario.run_traced(&mut |line| text += &format!("{line}\n"));
    text
}
