//! `bucketline status`.

use std::{collections::BTreeMap, time::Duration};

use anyhow::ensure;
use bucketline_console::{
    output::{self, list},
    runtime,
    table::{
        Align::{Left, Right},
        TextTable,
    },
    units,
};
use bucketline_daemon::{Job, Status};
use bucketline_node::PeerId;
use serde::Serialize;

use super::{OperatorArgs, progress::describe};

const EXAMPLE: &str = "\
Example:
  bucketline status --config cluster/cluster.toml

It fails if more daemons are down than the fault budget allows.";

/// Ended jobs that the table shows. The JSON has all that the daemons remember.
const RECENT_JOBS: usize = 10;

/// Show the daemons, their links and their jobs
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLE)]
pub(crate) struct Args {
    #[command(flatten)]
    operator: OperatorArgs,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

/// What `status --json` prints, so fields are only ever added.
#[derive(Serialize)]
struct Survey {
    version: u32,
    ok: bool,
    nodes: Vec<Node>,
}

#[derive(Serialize)]
struct Node {
    id: PeerId,
    address: String,
    up: bool,
    error: Option<String>,
    status: Option<Status>,
}

pub(crate) fn main(args: Args) -> anyhow::Result<()> {
    let operator = args.operator.operator()?;
    let replies = runtime::block_on(Some(1), async { Ok(operator.status().await) })?;
    let (cluster, peers) = (operator.cluster(), replies.len());
    let nodes = PeerId::all(peers).zip(replies).map(|(id, reply)| Node {
        id,
        address: cluster.peer(id).address().to_string(),
        up: reply.is_ok(),
        error: reply.as_ref().err().map(ToString::to_string),
        status: reply.ok(),
    });
    let nodes: Vec<_> = nodes.collect();
    let (down, spare) =
        (nodes.iter().filter(|node| !node.up).count(), cluster.settings().max_faults());
    let survey = Survey { version: 1, ok: down <= spare, nodes };
    if args.json {
        output::print_json(&survey)?;
    } else {
        output::print(format_args!(
            "{}\n\n{}",
            peer_table(&survey.nodes),
            job_table(&survey.nodes)
        ))?;
    }
    ensure!(survey.ok, "{down} of {peers} daemons are down, and the fault budget is {spare}");
    Ok(())
}

fn peer_table(nodes: &[Node]) -> TextTable {
    let mut table = TextTable::new([
        ("peer", Right),
        ("address", Left),
        ("up for", Left),
        ("links", Right),
        ("from source", Right),
        ("from peers", Right),
        ("", Left),
    ]);
    for node in nodes {
        let (id, address) = (node.id.to_string(), node.address.clone());
        let Some(status) = &node.status else {
            table.row([&*id, &address, "down", "-", "-", "-", node.error.as_deref().unwrap_or("")]);
            continue;
        };
        let down: Vec<_> = status.links.iter().filter(|it| !it.up).map(|it| it.peer).collect();
        let counts = (1..).zip(&status.totals.convictions);
        let liars: Vec<u64> = counts.filter(|(_, count)| **count > 0).map(|(id, _)| id).collect();
        let notes = [
            (!down.is_empty()).then(|| format!("no link to {}", list(&down))),
            (!liars.is_empty()).then(|| format!("has convicted {}", list(&liars))),
        ];
        let received = status.links.iter().fold(0, |sum, it| it.bytes_received.saturating_add(sum));
        table.row([
            id,
            address,
            units::duration(Duration::from_secs(status.uptime_seconds as u64)),
            format!("{}/{}", status.links.len() - down.len(), status.links.len()),
            units::bits(status.totals.query_bits),
            units::bytes(received),
            notes.into_iter().flatten().collect::<Vec<_>>().join("; "),
        ]);
    }
    table
}

/// Every unfinished job and the latest others, with the daemons that say the same named together.
fn job_table(nodes: &[Node]) -> String {
    let mut orders = BTreeMap::<_, Vec<(PeerId, &Job)>>::new();
    for node in nodes {
        for job in node.status.iter().flat_map(|status| &status.jobs) {
            let key = (job.order.asked_at_micros, job.order.task.to_string());
            orders.entry(key).or_default().push((node.id, job));
        }
    }
    if orders.is_empty() {
        return "No jobs.".into();
    }
    let mut table =
        TextTable::new([("asked", Left), ("job", Left), ("size", Right), ("peers", Left)]);
    let first_recent = orders.len().saturating_sub(RECENT_JOBS);
    let mut hidden = 0;
    for (index, ((micros, task), jobs)) in orders.into_iter().enumerate() {
        if index < first_recent && jobs.iter().all(|(_, job)| job.state.is_over()) {
            hidden += 1;
            continue;
        }
        let mut states = BTreeMap::<_, Vec<PeerId>>::new();
        for (id, job) in &jobs {
            let why = job.error.as_ref().map(|error| format!(" ({error})")).unwrap_or_default();
            states.entry(describe(job) + &why).or_default().push(*id);
        }
        let states = states.iter().map(|(state, ids)| format!("{}: {state}", list(ids)));
        let now = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
        let age = now.saturating_sub(Duration::from_micros(micros)).as_secs();
        table.row([
            format!("{} ago", units::duration(Duration::from_secs(age))),
            task,
            units::bits(jobs.iter().map(|(_, job)| job.bits).max().unwrap_or(0)),
            states.collect::<Vec<_>>().join("; "),
        ]);
    }
    match hidden {
        0 => table.to_string(),
        _ => format!("{table}\nEarlier jobs, which --json shows: {hidden}"),
    }
}
