//! The flags of `bucketline-source`.

use std::path::PathBuf;

use bucketline_console::{exit::OrUsage, units};
use bucketline_node::cluster::Cluster;
use bucketline_source::{
    RandomArray,
    server::{Content, SourceFault},
};
use clap::{ArgGroup, Parser};

use super::table::TableArgs;
use crate::member_args::{LAYERS_HELP, MemberArgs};

const EXAMPLES: &str = "\
Examples:
  Serve one file, at no more than 8 MiB a second to each peer:
    bucketline-source --config cluster/cluster.toml --file weights.bin --rate 8MiB
  Serve a directory, for `bucketline get NAME`:
    bucketline-source --config cluster/cluster.toml --dir /srv/models
  Be the second source of an oracle:
    bucketline-source --config feed/cluster.toml --id 2 --table rates.csv";

/// Serve data to the peers of a cluster, and count what each one draws
#[derive(Debug, Parser)]
#[command(name = "bucketline-source", version, after_help = format!("{EXAMPLES}\n\n{LAYERS_HELP}"))]
#[command(group(ArgGroup::new("content").required(true)))]
pub(super) struct Args {
    /// Serve this file
    #[arg(long, value_name = "PATH", group = "content")]
    file: Option<PathBuf>,
    /// Serve the files under this directory, by name
    #[arg(long, value_name = "PATH", group = "content")]
    dir: Option<PathBuf>,
    /// Serve this much seeded random data, such as 64MiB or 13bits
    #[arg(long, value_name = "SIZE", group = "content", value_parser = units::parse_bits)]
    random: Option<u64>,
    /// Serve this table of keys and values, as a source of the cluster file's oracle
    #[arg(long, value_name = "CSV", group = "content")]
    table: Option<PathBuf>,
    /// The seed of --random
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// The most bytes a second for each peer, such as 8MiB [default: no limit]
    #[arg(long, value_name = "SIZE", value_parser = units::parse_rate)]
    pub(super) rate: Option<u64>,
    /// Offer the SHA-256 of each object, computed once a version. Peers then check what they get,
    /// and pay for liars only when there are some
    #[arg(long, conflicts_with = "table")]
    pub(super) digests: bool,
    /// Misbehave: slow=DURATION, silent, skew or equivocate. May be repeated
    #[arg(long, value_name = "SPEC")]
    pub(super) fault: Vec<SourceFault>,
    /// Which of the cluster file's sources this is
    #[arg(long, value_name = "N", default_value_t = 1)]
    pub(super) id: usize,
    #[command(flatten)]
    pub(super) member: MemberArgs,
    #[command(flatten)]
    reading: TableArgs,
}

impl Args {
    /// What is to be served, and how to say so in the log.
    pub(super) fn content(&self, cluster: &Cluster) -> anyhow::Result<(Content, String)> {
        Ok(if let Some(path) = &self.file {
            (Content::file(path).or_usage()?, format!("the file {path:?}"))
        } else if let Some(path) = &self.dir {
            (Content::dir(path).or_usage()?, format!("the directory {path:?}"))
        } else if let Some(path) = &self.table {
            self.reading.content(path, cluster, &self.fault)?
        } else {
            let bits = self.random.expect("clap requires one kind of content");
            let what = format!("{} of random data with seed {}", units::bits(bits), self.seed);
            (Content::random(RandomArray::new(bits, self.seed)), what)
        })
    }

    /// The faults that are left to the server. A table's lies are already in its content.
    pub(super) fn server_faults(&self) -> Vec<SourceFault> {
        self.fault.iter().copied().filter(|fault| self.table.is_none() || !fault.is_lie()).collect()
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn the_definition_is_consistent() {
        super::Args::command().debug_assert();
    }
}
