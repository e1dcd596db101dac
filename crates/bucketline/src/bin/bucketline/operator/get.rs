//! `bucketline get`.

use std::time::{Duration, Instant};

use bucketline_console::{
    exit::{OrUsage, usage},
    units,
};
use bucketline_daemon::{Digest, Order, Task};
use bucketline_node::ObjectName;

use super::{OperatorArgs, carry_out, delivery::Delivery};

const EXAMPLE: &str = "\
Example:
  bucketline get models/small.bin --config cluster/cluster.toml

It succeeds if the daemons end with the same SHA-256, but for as many as the fault budget allows.
Those are named, and copy the object from the others as soon as they can.";

/// Have every daemon fetch an object into its data directory
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLE)]
pub(crate) struct Args {
    /// The object: a path under the source's directory or base URL
    name: String,
    #[command(flatten)]
    operator: OperatorArgs,
    /// Publish the object only if it has this SHA-256
    #[arg(long, value_name = "HEX")]
    sha256: Option<Digest>,
    /// Fail if any daemon is left without it, even within the fault budget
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
    // Not parsed by clap, which would repeat a URL with its signature.
    if args.name.contains("://") {
        return Err(usage(
            "`get` takes an object's name, not a URL. Start the daemons with --source BASE_URL and \
             name what is under it, or use `bucketline fetch URL DEST`",
        ));
    }
    let mut order = Order::new(Task::Object(args.name.parse::<ObjectName>().or_usage()?));
    let operator = args.operator.operator()?.requiring_all(args.require_all);
    order.sha256 = args.sha256;
    let began = Instant::now();
    let answers = carry_out(&operator, &order, args.timeout)?;
    let settings = operator.cluster().settings();
    Delivery::judge(settings, &order, &answers, began.elapsed(), args.require_all)
        .deliver(args.json)
}
