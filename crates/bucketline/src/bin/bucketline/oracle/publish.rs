//! `bucketline oracle publish`: a round's final values, from its signed reports.
//!
//! It needs no secret and no network. No report can stop it, since a liar may have written any of
//! them: one that does not count is named in a warning.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use anyhow::{Context, bail};
use bucketline_console::{
    exit::{OrUsage, usage},
    files,
    output::list,
};
use bucketline_node::cluster::Cluster;
use bucketline_oracle::{Publication, Publisher};

use super::{
    collect::peer_keys,
    values::{self, Format},
};

/// How the reports in a directory are told from its other files.
const REPORT_EXTENSION: &str = "report";

const EXAMPLE: &str = "\
Example:
  bucketline oracle publish --config feed/cluster.toml --round 7 reports/ --output values.csv

With B liars allowed, it takes valid reports from 2B+1 peers. Nothing is sent to a blockchain.";

/// Verify a round's signed reports, and write the final value of each key
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLE)]
pub(super) struct Args {
    /// The cluster file
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// The round to publish; a report of any other does not count
    #[arg(long, value_name = "N")]
    round: u64,
    /// Signed reports, or directories that hold them as *.report
    #[arg(value_name = "REPORT", required = true)]
    reports: Vec<PathBuf>,
    /// Where to write the values: as JSON if the name ends in .json, else as CSV [default:
    /// standard output]
    #[arg(long, value_name = "PATH")]
    output: Option<PathBuf>,
    /// Write JSON, whatever the output is called
    #[arg(long)]
    json: bool,
    /// Fail and write nothing unless every key has a value
    #[arg(long)]
    require_all: bool,
}

pub(super) fn main(args: Args) -> anyhow::Result<()> {
    let cluster = Cluster::load(&args.config)?;
    let feed = cluster.load_feed()?;
    let reports = find_reports(&args.reports)?;
    let output = args.output.as_deref().filter(|path| *path != Path::new("-"));
    if let Some(output) = output {
        // This is what `--output *.report` expands to, and a lost report cannot be signed again.
        if is_named_as_report(output) {
            let output = output.display();
            return Err(usage(format!("--output {output} is named as a report; end it in .csv")));
        }
        files::check_target(
            "--output",
            output,
            reports.iter().chain(&files::of_cluster(&cluster)),
        )?;
    }

    let peer_keys = peer_keys(&cluster);
    let max_liars = cluster.settings().max_liars();
    let mut publisher = Publisher::new(&feed, args.round, &peer_keys, max_liars);
    for path in &reports {
        publisher.add_file(path);
    }
    let publication = publisher.publish()?;
    for report in &publication.set_aside {
        tracing::warn!("{report}");
    }
    match describe_missing(&publication) {
        Some(missing) if args.require_all => bail!("{missing}; nothing was written"),
        Some(missing) => tracing::warn!("{missing}"),
        None => {}
    }

    let format = if args.json { Format::Json } else { output.map_or(Format::Csv, Format::of) };
    match output {
        Some(path) => values::save(&publication, format, path)?,
        None => values::print(&publication, format)?,
    }
    tracing::info!(
        "published round {} of {}: {} of {} keys, from the reports of peers {}",
        args.round,
        feed.name(),
        publication.cells.iter().flatten().count(),
        feed.keys().count(),
        list(&publication.signers),
    );
    Ok(())
}

pub(super) fn describe_missing(publication: &Publication) -> Option<String> {
    let (keys, missing) = (publication.feed.keys(), publication.cells.missing().count());
    (missing > 0).then(|| {
        let (all, named) = (keys.count(), keys.describe(publication.cells.missing()));
        format!("too few reports have a value for {missing} of {all} keys: {named}")
    })
}

fn is_named_as_report(path: &Path) -> bool {
    path.extension().is_some_and(|end| end.eq_ignore_ascii_case(REPORT_EXTENSION))
}

/// `paths`, with each directory replaced by its reports in order of name.
fn find_reports(paths: &[PathBuf]) -> anyhow::Result<Vec<PathBuf>> {
    let mut reports = Vec::new();
    for path in paths {
        if !path.is_dir() {
            reports.push(path.clone());
            continue;
        }
        let mut found: Vec<_> = fs::read_dir(path)
            .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect::<io::Result<_>>())
            .with_context(|| format!("cannot list {}", path.display()))
            .or_usage()?;
        found.retain(|file: &PathBuf| is_named_as_report(file));
        found.sort();
        if found.is_empty() {
            let path = path.display();
            tracing::warn!("{path} holds no *.{REPORT_EXTENSION} file");
        }
        reports.append(&mut found);
    }
    Ok(reports)
}
