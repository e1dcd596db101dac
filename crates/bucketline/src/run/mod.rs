//! `bucketline run`: launches a scenario's cluster as local processes, and judges what it did.

mod args;
mod outputs;
mod truth;

use std::{
    fs::OpenOptions,
    path::{Path, PathBuf},
};

use anyhow::{Context, anyhow};
use bucketline_protocol::{PeerId, ProtocolKind, Settings};

pub(crate) use self::args::Args;
use self::{outputs::Outputs, truth::Truth};
use crate::{
    common::{
        exit::{OrUsage, usage},
        files::check_target,
        runtime,
    },
    launch::{Launch, containers::Venue, flag},
    outcome::{Found, Outcome},
    scenario::{Ending, Input, Scenario, Script, Trace},
};

pub(crate) fn main(args: Args) -> anyhow::Result<()> {
    let scenario = args.to_scenario()?;
    if let Input::Tables(tables) = &scenario.input {
        if args.html.is_some() || args.compare_with.is_some() {
            return Err(usage("an oracle's scenario takes neither --html nor --compare-with"));
        }
        let values = args.out.as_ref().map(|dir| dir.join("values.csv"));
        return crate::oracle::run::run(
            &scenario,
            tables,
            values.as_deref(),
            args.json,
            &args.venue,
        );
    }
    runtime::block_on(Some(1), run(&args, &scenario))
}

async fn run(args: &Args, scenario: &Scenario) -> anyhow::Result<()> {
    let interrupted = runtime::shutdown_signal()?;
    let truth = Truth::of(scenario, args.compare_with.as_deref()).or_usage()?;
    let outputs = prepare_outputs(args, scenario).or_usage()?;
    scenario.script.warn_if_over_budget(scenario.settings);

    let paths = outputs.paths();
    let trace = download(scenario, &paths, &args.venue).await?;
    let truth = match truth {
        None if paths.iter().any(|path| path.exists()) => {
            Some(read_url_again(scenario, outputs.scratch("input")).await?)
        }
        known => known,
    };
    let (bits, found) = match truth {
        Some(truth) => tokio::select! {
            compared = tokio::task::spawn_blocking(move || truth.compare(&paths)) => compared??,
            () = interrupted => return Err(anyhow!("interrupted")),
        },
        None => (trace.bits, vec![Found::Nothing; paths.len()]),
    };
    outputs.keep()?;
    Outcome::judge(scenario, &trace, bits, &found).deliver(args.json, args.html.as_deref())
}

/// Finds out now, and not after the download, whether the results can be written.
fn prepare_outputs(args: &Args, scenario: &Scenario) -> anyhow::Result<Outputs> {
    let mut inputs: Vec<&Path> =
        args.scenario.iter().chain(&args.compare_with).map(PathBuf::as_path).collect();
    inputs.extend(scenario.tuning.file());
    if let Input::File(path) = &scenario.input {
        inputs.push(path);
    }
    let outputs = Outputs::new(args.out.as_deref(), scenario.settings.peers(), &inputs)?;
    if let Some(page) = &args.html {
        check_target("--html", page, &inputs)?;
        let is_new = page.symlink_metadata().is_err();
        let opened = OpenOptions::new().append(true).create(true).open(page);
        opened.with_context(|| format!("--html: cannot write {}", page.display()))?;
        if is_new {
            std::fs::remove_file(page)?;
        }
    }
    Ok(outputs)
}

/// Runs the scenario's cluster, whose peers write to `outputs`.
async fn download(
    scenario: &Scenario,
    outputs: &[PathBuf],
    venue: &Venue,
) -> anyhow::Result<Trace> {
    let (mut source, url) = match &scenario.input {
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
        tuning: &scenario.tuning,
        sources: vec![source; scenario.input.sources()],
        peers: outputs.iter().map(peer).collect(),
        source_names: Vec::new(),
        more_config: String::new(),
    };
    venue.run(&launch).await
}

/// Has a lone peer, which asks nobody else, copy the scenario's URL to `path`.
async fn read_url_again(scenario: &Scenario, path: PathBuf) -> anyhow::Result<Truth> {
    tracing::info!("reading the URL once more, to check the outputs; --compare-with spares that");
    let mut script = Script::new(1);
    script.timeout = scenario.script.timeout;
    let alone = Scenario {
        settings: Settings::new(ProtocolKind::Naive, 1, None, None)?,
        tuning: scenario.tuning.for_access(),
        script,
        ..scenario.clone()
    };
    let trace = download(&alone, std::slice::from_ref(&path), &Venue::default()).await?;
    let why = match &trace.peer(PeerId::from_index(0)).ending {
        Some((_, Ending::Finished)) => return Truth::file(&path),
        Some((_, Ending::Failed(reason))) => reason,
        _ => trace.broken_off.as_deref().unwrap_or("the reader was killed"),
    };
    Err(anyhow!("cannot read the URL again to check the outputs: {why}"))
}
