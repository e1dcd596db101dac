//! `bucketline oracle round`: has the daemons run a round, and collects their signed reports.

use std::{
    fs,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, ensure};
use bucketline_console::{
    exit::OrUsage,
    output::{self, printable},
    runtime,
    table::{
        Align::{Left, Right},
        TextTable,
    },
    units,
};
use bucketline_daemon::{Answer, Order, Task};
use bucketline_node::PeerId;
use futures_util::future::join_all;
use serde::Serialize;

use super::{
    collect,
    schedule::{Schedule, ScheduleArgs},
};
use crate::operator::{OperatorArgs, carry_out};

const EXAMPLE: &str = "\
Examples:
  One round, and then its values:
    bucketline oracle round 7 --config feed/cluster.toml
    bucketline oracle publish --config feed/cluster.toml --round 7 round-7 --output values.csv
  Fresh values every ten seconds:
    bucketline oracle round --config feed/cluster.toml --every 10s --output values.csv

A round succeeds if it collects enough valid reports to publish. A daemon signs a round once:
asked again, it hands over the same report.";

/// Have the daemons run a round and collect their signed reports, once or on a schedule
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLE)]
pub(super) struct Args {
    /// The round's number
    #[arg(value_name = "N", required_unless_present = "every", conflicts_with = "every")]
    round: Option<u64>,
    #[command(flatten)]
    operator: OperatorArgs,
    /// Where to put the reports [default: round-N, or with --every, rounds]
    #[arg(long, value_name = "DIR")]
    reports: Option<PathBuf>,
    /// Stop waiting for a round after this long. The job goes on [default: no limit, or with
    /// --every, the oracle's deadline and 15s]
    #[arg(long, value_name = "D", value_parser = units::parse_duration)]
    timeout: Option<Duration>,
    /// Print the result as one JSON object, or with --every, one a line for each round
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    schedule: ScheduleArgs,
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
    let operator = args.operator.operator()?;
    let feed = operator.cluster().load_feed()?;
    if let Some(every) = args.schedule.every {
        let Args { timeout, json, .. } = args;
        let schedule =
            Schedule { operator: &operator, feed: &feed, args: &args.schedule, timeout, json };
        return schedule.run(every, args.reports.as_deref().unwrap_or(Path::new("rounds")));
    }
    let round = args.round.expect("clap requires a number or --every");
    let dir = args.reports.unwrap_or_else(|| format!("round-{round}").into());
    fs::create_dir_all(&dir).with_context(|| format!("cannot make {dir:?}")).or_usage()?;
    let answers = carry_out(&operator, &Order::new(Task::Round(round)), args.timeout)?.peers;

    let node = async |(id, answer): (PeerId, &Answer)| {
        let report = collect::fetch(&operator, &feed, round, id, answer).await;
        let saved = report.and_then(|report| collect::save(&dir, round, id, &report));
        let cost = answer.job.as_ref().and_then(|job| job.report.as_ref());
        Node {
            id,
            query_bits: cost.map_or(0, |cost| cost.query_bits),
            report: saved.as_ref().ok().cloned(),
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
