//! `bucketline cancel`.

use anyhow::ensure;
use bucketline_console::{
    output::{self, list, printable},
    runtime,
};
use bucketline_daemon::{JobState, Task};
use bucketline_node::ObjectName;

use super::OperatorArgs;

const EXAMPLE: &str = "\
Example:
  bucketline cancel models/small.bin --config cluster/cluster.toml

What has been fetched is kept, so a later `get` resumes.";

/// End an unfinished job on every daemon
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLE)]
pub(crate) struct Args {
    /// The object that the job fetches
    #[arg(required_unless_present = "round")]
    name: Option<ObjectName>,
    /// Cancel this round of the oracle instead
    #[arg(long, value_name = "N", conflicts_with = "name")]
    round: Option<u64>,
    #[command(flatten)]
    operator: OperatorArgs,
}

pub(crate) fn main(args: Args) -> anyhow::Result<()> {
    let operator = args.operator.operator()?;
    let task = args.name.map(Task::Object).or(args.round.map(Task::Round));
    let task = task.expect("clap requires one of them");
    let replies = runtime::block_on(Some(1), async { Ok(operator.cancel(task.clone()).await) })?;
    let mut missed = Vec::new();
    for (id, reply) in (1..).zip(&replies) {
        let result = match reply {
            Ok(None) => "no such job is unfinished".into(),
            Ok(Some(job)) if job.state == JobState::Cancelled => "cancelled".into(),
            Ok(Some(job)) if job.state.is_over() => format!("{} already", job.state),
            Ok(Some(_)) => "stopping".into(),
            Err(error) => {
                missed.push(id);
                printable(&error.to_string())
            }
        };
        output::print(format_args!("peer {id}: {result}"))?;
    }
    ensure!(
        missed.is_empty(),
        "not every daemon was reached (missed: {}); one that has the job takes it up when it \
         restarts, so cancel again then",
        list(&missed)
    );
    let found = replies.iter().any(|reply| matches!(reply, Ok(Some(_))));
    ensure!(found, "no daemon has an unfinished job for {:?}", task.to_string());
    Ok(())
}
