//! `bucketline oracle round`: has the daemons run a round, and collects their signed reports.

use std::{
    fs,
    io::Write,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, bail, ensure};
use bucketline_console::{
    exit::OrUsage,
    files,
    output::{self, printable},
    runtime,
    table::{
        Align::{Left, Right},
        TextTable,
    },
    units,
};
use bucketline_daemon::{Answer, JobState, Operator, Order, Task};
use bucketline_node::{PeerId, cluster::Member};
use bucketline_oracle::{Feed, Report};
use futures_util::future::join_all;
use serde::Serialize;

use crate::operator::{OperatorArgs, carry_out};

const EXAMPLE: &str = "\
Example:
  bucketline oracle round 7 --config feed/cluster.toml
  bucketline oracle publish --config feed/cluster.toml --round 7 round-7 --output values.csv

It succeeds if it collects enough valid reports to publish. A daemon signs a round once: asked
again, it hands over the same report.";

/// Have the daemons run a round, and collect their signed reports
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLE)]
pub(super) struct Args {
    /// The round's number
    #[arg(value_name = "N")]
    round: u64,
    #[command(flatten)]
    operator: OperatorArgs,
    /// Where to put the reports [default: round-N]
    #[arg(long, value_name = "DIR")]
    reports: Option<PathBuf>,
    /// Stop waiting, and fail, after this long. The job goes on [default: no limit]
    #[arg(long, value_name = "D", value_parser = units::parse_duration)]
    timeout: Option<Duration>,
    /// Print the result as one JSON object
    #[arg(long)]
    json: bool,
}

/// What `--json` prints, so fields are only ever added.
#[derive(Serialize)]
struct Collected {
    version: u32,
    ok: bool,
    round: u64,
    reports: usize,
    reports_needed: usize,
    max_query_bits: u64,
    nodes: Vec<Node>,
}

#[derive(Serialize)]
struct Node {
    id: PeerId,
    query_bits: u64,
    report: Option<String>,
    error: Option<String>,
}

pub(super) fn main(args: Args) -> anyhow::Result<()> {
    let (operator, round) = (args.operator.operator()?, args.round);
    let feed = operator.cluster().load_feed()?;
    let dir = args.reports.unwrap_or_else(|| format!("round-{round}").into());
    fs::create_dir_all(&dir).with_context(|| format!("cannot make {dir:?}")).or_usage()?;
    let answers = carry_out(&operator, &Order::new(Task::Round(round)), args.timeout)?.peers;

    let node = async |(id, answer): (PeerId, &Answer)| {
        let path = dir.join(format!("round-{round}-peer-{id}.report"));
        let saved = collect(&operator, &feed, round, id, answer, &path).await;
        let cost = answer.job.as_ref().and_then(|job| job.report.as_ref());
        Node {
            id,
            query_bits: cost.map_or(0, |cost| cost.query_bits),
            report: saved.is_ok().then(|| path.display().to_string()),
            error: saved.err().map(|error| format!("{error:#}")),
        }
    };
    let nodes = join_all(PeerId::all(answers.len()).zip(&answers).map(node));
    let nodes = runtime::block_on(Some(1), async { Ok(nodes.await) })?;
    let reports = nodes.iter().filter(|node| node.report.is_some()).count();
    let reports_needed = 2 * operator.cluster().settings().max_liars() + 1;
    let max_query_bits = nodes.iter().map(|node| node.query_bits).max().unwrap_or(0);
    let ok = reports >= reports_needed;
    let result =
        Collected { version: 1, ok, round, reports, reports_needed, max_query_bits, nodes };
    if args.json { output::print_json(&result) } else { output::print(table(&result.nodes)) }?;
    let first = result.nodes.iter().find_map(|node| Some((node.id, node.error.as_ref()?)));
    let why = first.map(|(id, error)| format!("; peer {id}: {error}")).unwrap_or_default();
    ensure!(
        ok,
        "{reports} valid reports are too few, as {reports_needed} are needed{}",
        printable(&why)
    );
    Ok(())
}

/// Fetches the report of peer `id`, checks it, and saves it whole at `path`.
async fn collect(
    operator: &Operator,
    feed: &Feed,
    round: u64,
    id: PeerId,
    answer: &Answer,
    path: &Path,
) -> anyhow::Result<()> {
    match (&answer.error, &answer.job) {
        (Some(error), _) => bail!("{error}"),
        (None, Some(job)) if job.state == JobState::Done => {}
        (None, Some(job)) => bail!(job.error.clone().unwrap_or(format!("it is {}", job.state))),
        (None, None) => bail!("it has not answered"),
    }
    let bytes = operator.signed_report(id, feed, round).await?;
    let keys: Vec<_> = operator.cluster().peers().iter().map(Member::public_key).collect();
    let report = Report::verify(&bytes, feed, &keys).context("its report is not valid")?;
    ensure!(
        (report.signer, report.round) == (id, round),
        "it gave another peer's or round's report"
    );
    files::replace(path, |mut file| file.write_all(&bytes))
        .with_context(|| format!("cannot write {path:?}"))
}

fn table(nodes: &[Node]) -> TextTable {
    let mut table = TextTable::new([("peer", Right), ("source bits", Right), ("report", Left)]);
    for Node { id, query_bits, report, error } in nodes {
        let none = || format!("none: {}", error.as_deref().unwrap_or_default());
        table.row([
            id.to_string(),
            units::grouped(*query_bits),
            report.clone().unwrap_or_else(none),
        ]);
    }
    table
}
