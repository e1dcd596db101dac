//! One download from start to finish: launches a scenario's cluster, and compares every output
//! with the input.

mod outputs;
mod reference;
mod tree;

use std::path::PathBuf;

use anyhow::anyhow;
use bucketline_protocol::{PeerId, ProtocolKind, Settings};

pub use self::{outputs::Outputs, reference::Reference};
use crate::{
    launch::{Launch, Runner, flag},
    outcome::{Found, Outcome},
    scenario::{Ending, Input, Scenario, Script, Trace},
};

/// A run that has ended, and what each peer left.
pub struct Experiment {
    trace: Trace,
    bits: u64,
    found: Vec<Found>,
}

impl Experiment {
    /// Runs `scenario`. With no `reference`, its URL is read once more to check the outputs.
    pub async fn run(
        scenario: &Scenario,
        reference: Option<Reference>,
        outputs: &Outputs,
        runner: &Runner,
        interrupted: impl Future<Output = ()>,
    ) -> anyhow::Result<Self> {
        let (paths, filter) = (outputs.paths(), scenario.peer_flags.filter()?);
        let trace = download(scenario, &paths, runner).await?;
        let reference = match reference {
            None if paths.iter().any(|path| path.exists()) => {
                Some(read_url_again(scenario, outputs.scratch("input")).await?)
            }
            known => known,
        };
        let (bits, found) = match reference {
            Some(reference) => tokio::select! {
                compared = tokio::task::spawn_blocking(move || reference.compare(&filter, &paths)) => compared??,
                () = interrupted => return Err(anyhow!("interrupted")),
            },
            None => (trace.bits, vec![Found::Nothing; paths.len()]),
        };
        Ok(Self { trace, bits, found })
    }

    /// Judges it as a run of `scenario`.
    pub fn outcome<'a>(&'a self, scenario: &'a Scenario) -> Outcome<'a> {
        Outcome::judge(scenario, &self.trace, self.bits, &self.found)
    }
}

/// Runs the scenario's cluster, whose peers write to `outputs`.
async fn download(
    scenario: &Scenario,
    outputs: &[PathBuf],
    runner: &Runner,
) -> anyhow::Result<Trace> {
    let (mut source, url) = match &scenario.input {
        Input::File(path) if path.is_dir() => {
            let is_local = matches!(runner, Runner::Processes);
            anyhow::ensure!(is_local, "a directory can be the input only of local processes");
            let digests = scenario.digest.then(|| "--digests".into());
            ([flag("dir", path)].into_iter().chain(digests).collect(), Some(flag("source", "/")))
        }
        Input::File(path) => (vec![flag("file", path)], None),
        Input::Random(bits) => {
            let seed = flag("seed", scenario.seed().to_string());
            (vec![flag("random", format!("{bits}bits")), seed], None)
        }
        Input::Tables(_) => unreachable!("an oracle has its own run"),
        Input::Url(url) => (Vec::new(), Some(flag("source", url))),
    };
    source.extend(scenario.rate.map(|rate| flag("rate", rate.to_string())));
    source.extend(scenario.source_faults.iter().map(|fault| flag("fault", fault.to_string())));
    let peer = |output| [flag("output", output)].into_iter().chain(url.clone()).collect();
    let launch = Launch {
        settings: scenario.settings,
        script: &scenario.script,
        peer_flags: &scenario.peer_flags,
        sources: vec![source; scenario.input.sources()],
        peers: outputs.iter().map(peer).collect(),
        source_names: Vec::new(),
        more_config: String::new(),
    };
    runner.run(&launch).await
}

/// Has a lone peer, which asks nobody else, copy the scenario's URL to `path`.
async fn read_url_again(scenario: &Scenario, path: PathBuf) -> anyhow::Result<Reference> {
    tracing::info!("reading the URL once more, to check the outputs; --compare-with spares that");
    let mut script = Script::new(1);
    script.timeout = scenario.script.timeout;
    let alone = Scenario {
        settings: Settings::new(ProtocolKind::Naive, 1, None, None)?,
        peer_flags: scenario.peer_flags.for_access(),
        script,
        ..scenario.clone()
    };
    let trace = download(&alone, std::slice::from_ref(&path), &Runner::Processes).await?;
    let why = match &trace.peer(PeerId::from_index(0)).ending {
        Some((_, Ending::Finished)) => return Reference::file(&path),
        Some((_, Ending::Failed(reason))) => reason,
        _ => trace.broken_off.as_deref().unwrap_or("the reader was killed"),
    };
    Err(anyhow!("cannot read the URL again to check the outputs: {why}"))
}
