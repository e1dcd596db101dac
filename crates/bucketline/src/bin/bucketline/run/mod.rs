//! `bucketline run`: launches a scenario's cluster as local processes, and judges what it did.

mod args;

use std::{
    fs::OpenOptions,
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};
use bucketline_console::{
    exit::{OrUsage, usage},
    files::check_target,
    output, runtime,
};
use bucketline_lab::{
    experiment::{Experiment, Outputs, Reference},
    outcome::{html, table},
    scenario::{Input, Scenario},
};

pub(crate) use self::args::Args;

pub(crate) fn main(args: Args) -> anyhow::Result<()> {
    let mut scenario = args.to_scenario()?;
    if scenario.digest {
        give_digest(&args, &mut scenario).or_usage()?;
    }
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
            &args.runner.runner(),
        );
    }
    runtime::block_on(Some(1), run(&args, &scenario))
}

async fn run(args: &Args, scenario: &Scenario) -> anyhow::Result<()> {
    let interrupted = runtime::shutdown_signal()?;
    let reference = Reference::of(scenario, args.compare_with.as_deref()).or_usage()?;
    let outputs = prepare_outputs(args, scenario).or_usage()?;
    scenario.script.warn_if_over_budget(scenario.settings, scenario.climbs());

    let runner = args.runner.runner();
    let experiment = Experiment::run(scenario, reference, &outputs, &runner, interrupted).await?;
    outputs.keep()?;
    let outcome = experiment.outcome(scenario);
    if args.json { output::print_json(&outcome) } else { output::print(table::render(&outcome)) }?;
    if let Some(path) = &args.html {
        std::fs::write(path, html::render(&outcome))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    outcome.result()
}

/// Hands every peer the SHA-256 of the input.
fn give_digest(args: &Args, scenario: &mut Scenario) -> anyhow::Result<()> {
    ensure!(scenario.peer_flags.get("sha256").is_none(), "give --digest or --sha256, not both");
    if matches!(&scenario.input, Input::File(path) if path.is_dir()) {
        // The source server lists one for each file.
        return Ok(());
    }
    let reference = Reference::of(scenario, args.compare_with.as_deref())?.context(
        "--digest needs the input on this machine; for a URL, give --compare-with or --sha256",
    )?;
    scenario.peer_flags.0.push(("sha256", Some(reference.sha256()?)));
    Ok(())
}

/// Finds out now, and not after the download, whether the results can be written.
fn prepare_outputs(args: &Args, scenario: &Scenario) -> anyhow::Result<Outputs> {
    let mut inputs: Vec<&Path> =
        args.scenario.iter().chain(&args.compare_with).map(PathBuf::as_path).collect();
    inputs.extend(scenario.peer_flags.file());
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
