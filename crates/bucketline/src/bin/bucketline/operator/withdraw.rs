//! `bucketline cancel` and `bucketline remove`, which take back what `get` asked for.

use anyhow::{bail, ensure};
use bucketline_console::{
    output::{self, list, printable},
    runtime, units,
};
use bucketline_daemon::{Action, JobState, Operator, Task, Withdrawn};
use bucketline_node::{ErrorKind, ObjectName};

use super::{OperatorArgs, parse_name};

const CANCEL_EXAMPLE: &str = "\
Example:
  bucketline cancel models/small.bin --config cluster/cluster.toml

What the job has fetched is deleted, and an earlier version of the object stays. A daemon that is
down learns of it from the others when it returns.";

const REMOVE_EXAMPLE: &str = "\
Example:
  bucketline remove models/small.bin --config cluster/cluster.toml

A job that is fetching it is cancelled. A daemon that is down learns of it from the others when it
returns. Nothing is deleted at the source.";

/// End an unfinished job on every daemon
#[derive(Debug, clap::Args)]
#[command(after_help = CANCEL_EXAMPLE)]
pub(crate) struct CancelArgs {
    /// The object that the job fetches
    #[arg(required_unless_present = "round", value_parser = parse_name)]
    name: Option<ObjectName>,
    /// Cancel this round of the oracle instead
    #[arg(long, value_name = "N", conflicts_with = "name")]
    round: Option<u64>,
    /// Keep what has been fetched, so that a later `get` resumes
    #[arg(long, conflicts_with = "round")]
    keep: bool,
    #[command(flatten)]
    operator: OperatorArgs,
}

/// Delete objects from every daemon's data directory
#[derive(Debug, clap::Args)]
#[command(after_help = REMOVE_EXAMPLE)]
pub(crate) struct RemoveArgs {
    /// The objects, as `bucketline list` names them
    #[arg(required = true, value_name = "NAME", value_parser = parse_name)]
    names: Vec<ObjectName>,
    #[command(flatten)]
    operator: OperatorArgs,
}

pub(crate) fn cancel(args: CancelArgs) -> anyhow::Result<()> {
    let task = args.name.map(Task::Object).or(args.round.map(Task::Round));
    let task = task.expect("clap requires one of them");
    let action = if args.keep { Action::Stop } else { Action::Cancel };
    let describe = |done: &Withdrawn| match done.job.as_ref().map(|job| job.state) {
        Some(JobState::Cancelled) => Some("cancelled".into()),
        Some(state) if state.is_over() => Some(format!("{state} already")),
        Some(_) => Some("stopping".into()),
        None => {
            let partial =
                done.had.as_ref().map(|had| had.partial_bytes).filter(|&it| it > 0 && !args.keep);
            partial.map(|bytes| format!("freed {} of partial data", units::bytes(bytes)))
        }
    };
    let found =
        withdraw(&args.operator.operator()?, &task, action, describe, "no such job is unfinished")?;
    ensure!(found, "no daemon has an unfinished job for {:?}", task.to_string());
    Ok(())
}

pub(crate) fn remove(args: RemoveArgs) -> anyhow::Result<()> {
    let (operator, mut unknown) = (args.operator.operator()?, Vec::new());
    for name in args.names {
        let describe = |done: &Withdrawn| {
            let bytes =
                done.had.as_ref().map(|it| it.bytes.unwrap_or(0).saturating_add(it.partial_bytes));
            let bytes = bytes.or(done.job.as_ref().map(|_| 0))?;
            Some(format!("removed {name}, {}", units::bytes(bytes)))
        };
        let otherwise = format!("it does not have {name}");
        if !withdraw(&operator, &Task::Object(name.clone()), Action::Remove, describe, &otherwise)?
        {
            unknown.push(format!("{:?}", name.as_str()));
        }
    }
    ensure!(
        unknown.is_empty(),
        "no daemon has {}; `bucketline list` shows what they have",
        list(unknown)
    );
    Ok(())
}

/// Prints what each daemon did, and says whether any had something to do or may yet have.
fn withdraw(
    operator: &Operator,
    task: &Task,
    action: Action,
    describe: impl Fn(&Withdrawn) -> Option<String>,
    otherwise: &str,
) -> anyhow::Result<bool> {
    let replies = runtime::block_on(Some(1), async { Ok(operator.withdraw(task, action).await) })?;
    let (mut found, mut down, mut refused) = (false, Vec::new(), Vec::new());
    for (id, reply) in (1..).zip(&replies) {
        let result = match reply {
            Ok(done) => {
                describe(done).inspect(|_| found = true).unwrap_or_else(|| otherwise.into())
            }
            Err(error) => {
                if error.kind() == ErrorKind::Unreachable { &mut down } else { &mut refused }
                    .push(id);
                printable(&error.to_string())
            }
        };
        output::print(format_args!("peer {id}: {result}"))?;
    }
    let messengers = replies.iter().flatten().filter(|done| done.is_passed_on).count();
    let is_passed_on = messengers > operator.cluster().settings().max_liars();
    if !refused.is_empty() || (!down.is_empty() && !is_passed_on) {
        refused.extend(down);
        refused.sort_unstable();
        bail!("not every daemon has done it (missed: {}); ask again when they can", list(&refused));
    }
    if !down.is_empty() {
        tracing::warn!("not reached: {}; the others will pass it on to them", list(&down));
    }
    Ok(found || !down.is_empty())
}
