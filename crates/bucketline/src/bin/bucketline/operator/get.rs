//! `bucketline get`.

use std::time::{Duration, Instant};

use bucketline_console::units;
use bucketline_daemon::{Digest, Order, Task};
use bucketline_node::ObjectName;

use super::{OperatorArgs, carry_out, delivery::Delivery};

const EXAMPLE: &str = "\
Example:
  bucketline get models/small.bin --config cluster/cluster.toml

It succeeds if every daemon that answers ends with the same SHA-256, and no more are down than the
fault budget allows. Ask again to bring those up to date: they copy from the others.";

/// Have every daemon fetch an object into its data directory
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLE)]
pub(crate) struct Args {
    /// The object: a path under the source's directory or base URL
    name: ObjectName,
    #[command(flatten)]
    operator: OperatorArgs,
    /// Publish the object only if it has this SHA-256
    #[arg(long, value_name = "HEX")]
    sha256: Option<Digest>,
    /// Fail if any daemon is down, even within the fault budget
    #[arg(long)]
    require_all: bool,
    /// Stop waiting, and fail, after this long. The job goes on [default: no limit]
    #[arg(long, value_name = "D", value_parser = units::parse_duration)]
    timeout: Option<Duration>,
    /// Print the result as one JSON object
    #[arg(long)]
    json: bool,
}

pub(crate) fn main(args: Args) -> anyhow::Result<()> {
    let operator = args.operator.operator()?;
    let mut order = Order::new(Task::Object(args.name));
    order.sha256 = args.sha256;
    let began = Instant::now();
    let answers = carry_out(&operator, &order, args.timeout)?;
    let settings = operator.cluster().settings();
    Delivery::judge(settings, &order, &answers, began.elapsed(), args.require_all)
        .deliver(args.json)
}
