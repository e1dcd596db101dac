//! The operator's commands, which talk to running daemons.

mod delivery;
pub(crate) mod get;
pub(crate) mod list;
mod progress;
pub(crate) mod status;
pub(crate) mod withdraw;

use std::{path::PathBuf, time::Duration};

use anyhow::{Context, bail};
use bucketline_console::{exit::OrUsage, runtime, units};
use bucketline_daemon::{Answers, Operator, Order};
use bucketline_node::{
    ObjectName, SecretKey,
    cluster::{Cluster, OPERATOR},
};

use self::progress::Progress;

/// How to reach the daemons.
#[derive(Debug, clap::Args)]
pub(crate) struct OperatorArgs {
    /// The cluster file
    #[arg(long, value_name = "FILE", env = "BUCKETLINE_CONFIG")]
    config: PathBuf,
    /// The operator's secret key [default: keys/operator.key beside the cluster file]
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    /// How long a daemon may take to answer before it counts as down
    #[arg(long, value_name = "D", default_value = "5s", value_parser = units::parse_duration)]
    connect_timeout: Duration,
}

impl OperatorArgs {
    pub(crate) fn operator(&self) -> anyhow::Result<Operator> {
        let cluster = Cluster::load(&self.config)?;
        let path = self.key.clone().unwrap_or_else(|| cluster.key_path(OPERATOR));
        let key = SecretKey::load(&path).context("the operator's key").or_usage()?;
        let operator = Operator::new(cluster, key, self.connect_timeout);
        operator.with_context(|| path.display().to_string()).or_usage()
    }
}

/// An object's name. A tree's may end in the slash that `get` and `list` give it.
fn parse_name(text: &str) -> Result<ObjectName, String> {
    text.strip_suffix('/').unwrap_or(text).parse().map_err(|error| format!("{error}"))
}

/// How long ago the operator's clock showed `micros`.
fn age(micros: u64) -> String {
    let now = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
    let seconds = now.saturating_sub(Duration::from_micros(micros)).as_secs();
    format!("{} ago", units::duration(Duration::from_secs(seconds)))
}

/// Sees `order` through, showing each daemon's progress, unless a signal or `timeout` comes first.
pub(crate) fn carry_out(
    operator: &Operator,
    order: &Order,
    timeout: Option<Duration>,
) -> anyhow::Result<Answers> {
    const AFTERMATH: &str = "the job goes on: ask again to follow it, or use `bucketline cancel`";
    runtime::block_on(Some(1), async {
        let interrupted = runtime::shutdown_signal()?;
        let mut progress = Progress::new(operator.cluster().peers().len());
        let run = operator.run(order, |answers| progress.show(answers));
        tokio::select! {
            answers = run => Ok(answers),
            () = interrupted => bail!("interrupted; {AFTERMATH}"),
            () = tokio::time::sleep(timeout.unwrap_or(Duration::MAX)) => {
                bail!("--timeout has passed; {AFTERMATH}")
            }
        }
    })
}
