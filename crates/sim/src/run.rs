//! Running a scenario.

use bucketline_protocol::machine::{Context, Protocol};

use crate::{
    outcome::{Outcome, Trace},
    scenario::Scenario,
    world::Setup,
};

impl Scenario {
    /// Runs it, and checks the result.
    pub fn run(&self) -> Outcome {
        Setup::new(self).run()
    }

    /// Runs it, and tells `trace` every event and action.
    pub fn run_traced(&self, trace: Trace) -> Outcome {
        Setup { trace: Some(trace), ..Setup::new(self) }.run()
    }

    /// Runs it with another protocol in every peer, held to the bounds of the one in the settings.
    pub fn run_with(&self, start: fn(&mut Context) -> Box<dyn Protocol>) -> Outcome {
        Setup { protocol: Some(start), ..Setup::new(self) }.run()
    }
}
