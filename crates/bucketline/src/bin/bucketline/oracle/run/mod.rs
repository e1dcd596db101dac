//! `bucketline oracle run`: one round as local processes, published and then checked.
//!
//! The tables are read here first, so a mistake in one is told before anything starts, and the
//! check rests on the files and not on what any process said.

mod args;

use std::{
    ffi::OsString,
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};
use bucketline::source::explain_table_error;
use bucketline_console::{exit::OrUsage, files, output, runtime};
use bucketline_lab::{
    launch::{Launch, Runner, flag},
    outcome::oracle::{HonestRange, OracleOutcome, Published, Signed, table},
    scenario::{Node, Provider, Scenario, Tables, Trace},
};
use bucketline_node::cluster::Oracle;
use bucketline_oracle::{Feed, KeyList, Publication, Publisher, Report, Table, text::Text};
use bucketline_protocol::PeerId;
use tracing::warn;

pub(super) use self::args::Args;
use super::{
    publish::describe_missing,
    values::{self, Format},
};

/// A run's keys are new, so no report of another run could count, whatever its round.
const ROUND: u64 = 1;

pub(super) fn main(args: Args) -> anyhow::Result<()> {
    let tables = args.tables()?;
    run(&args.scenario(&tables)?, &tables, Some(&args.output), args.json, &args.runner.runner())
}

/// Runs `scenario`, whose input is `tables`. If all is well, the values go to `output`.
pub(crate) fn run(
    scenario: &Scenario,
    tables: &Tables,
    output: Option<&Path>,
    json: bool,
    runner: &Runner,
) -> anyhow::Result<()> {
    if let Some(output) = output {
        files::check_target("--output", output, tables.files())?;
        values::check_writable(output).or_usage()?;
    }
    let (feed, keys) = read_feed(&tables.oracle).or_usage()?;
    let range = read_range(tables, &feed).or_usage()?;
    scenario.script.warn_if_over_budget(scenario.settings, false);
    if tables.is_over_budget() {
        warn!("more sources have a fault than --bad-sources allows, so the round may go wrong");
    }

    let dir = tempfile::Builder::new().prefix("bucketline-").tempdir().with_context(|| {
        format!("cannot write to {}; set TMPDIR", std::env::temp_dir().display())
    })?;
    let report = |peer| dir.path().join(format!("{}.report", Node::Peer(peer).name()));
    let reports: Vec<_> = scenario.script.peers().map(report).collect();
    let mut oracle = tables.oracle.clone();
    (oracle.keys, oracle.keys_encoding) = (std::path::absolute(dir.path().join("keys.txt"))?, None);
    fs::write(&oracle.keys, keys.content()).context("cannot copy the key list")?;
    drop(keys);
    let trace = runtime::block_on(Some(1), launch(scenario, tables, &oracle, &reports, runner))?;

    let max_liars = scenario.settings.max_liars();
    let mut publisher = Publisher::new(&feed, ROUND, &trace.peer_keys, max_liars);
    let examine = |(peer, path): (PeerId, &PathBuf)| {
        let Ok(bytes) = fs::read(path) else { return Signed::Nothing };
        publisher.add(format!("peer {peer}'s report"), &bytes);
        match Report::verify(&bytes, &feed, &trace.peer_keys) {
            Ok(report) => range.objection(&report.cells).map_or(Signed::InRange, Signed::Wrong),
            Err(error) => Signed::Wrong(format!("the report does not count: {error}")),
        }
    };
    let signed: Vec<_> = scenario.script.peers().zip(&reports).map(examine).collect();
    drop(dir);
    let publication = publisher.publish();
    let published = publication.as_ref().map(|publication| assess(publication, &range));
    let outcome = OracleOutcome::judge(scenario, tables, &trace, &feed, &signed, published);
    if let (true, Ok(publication), Some(output)) = (outcome.is_ok(), &publication, output) {
        values::save(publication, Format::of(output), output)?;
    }
    if json { output::print_json(&outcome) } else { output::print(table::render(&outcome)) }?;
    outcome.result()
}

/// The feed, and the text of its key list, which may have come from a pipe.
fn read_feed(oracle: &Oracle) -> anyhow::Result<(Feed, Text)> {
    let text = Text::read(&oracle.keys, oracle.keys_encoding)?;
    Ok((Feed::new(&oracle.feed, KeyList::parse(&text)?, oracle.precision), text))
}

fn read_range<'a>(tables: &Tables, feed: &'a Feed) -> anyhow::Result<HonestRange<'a>> {
    let mut range = HonestRange::new(feed);
    for (index, provider) in tables.providers.iter().enumerate() {
        let path = &provider.table;
        let is_repeat = |earlier: &Provider| {
            earlier.options == provider.options && files::are_one(&earlier.table, path)
        };
        if let Some(first) = tables.providers[..index].iter().position(is_repeat) {
            let (first, second) = (first + 1, index + 1);
            warn!("sources {first} and {second} both serve {path:?}, so it has several votes");
        }
        ensure!(
            path.metadata().map_or(true, |metadata| metadata.is_file()),
            "{} is not a regular file; a table is read twice, so save it to one",
            path.display()
        );
        let table = Table::read(path, feed, &provider.options).map_err(explain_table_error)?;
        if tables.is_honest(provider) {
            range.include(table.cells());
        }
    }
    Ok(range)
}

async fn launch(
    scenario: &Scenario,
    tables: &Tables,
    oracle: &Oracle,
    reports: &[PathBuf],
    runner: &Runner,
) -> anyhow::Result<Trace> {
    let peer = |report| vec![flag("round", ROUND.to_string()), flag("output", report)];
    let launch = Launch {
        settings: scenario.settings,
        script: &scenario.script,
        peer_flags: &scenario.peer_flags,
        sources: tables.providers.iter().map(|each| source_flags(each, scenario.rate)).collect(),
        source_names: tables.providers.iter().map(Provider::name).collect(),
        peers: reports.iter().map(peer).collect(),
        more_config: oracle.to_toml(),
    };
    runner.run(&launch).await
}

fn source_flags(provider: &Provider, rate: Option<u64>) -> Vec<OsString> {
    let options = &provider.options;
    let settings = [
        ("rate", rate.map(|rate| rate.to_string())),
        ("encoding", options.encoding.map(|encoding| encoding.to_string())),
        ("decimal-mark", options.decimal_mark.map(|mark| mark.to_string())),
        ("key-column", options.key_column.clone()),
        ("value-column", options.value_column.clone()),
        ("rounding", options.rounding.map(|how| how.to_string())),
    ];
    let mut flags = vec![flag("table", &provider.table)];
    flags.extend(settings.into_iter().filter_map(|(name, value)| Some(flag(name, value?))));
    flags.extend(provider.faults.iter().map(|fault| flag("fault", fault.to_string())));
    flags
}

fn assess(publication: &Publication, range: &HonestRange) -> Published {
    if let Some(missing) = describe_missing(publication) {
        warn!("{missing}");
    }
    Published {
        values: publication.cells.iter().flatten().count(),
        outside_range: range.outside(&publication.cells).count(),
        objection: range.objection(&publication.cells),
        signers: publication.signers.clone(),
        set_aside: publication.set_aside.iter().map(ToString::to_string).collect(),
    }
}
