//! The flags of `bucketline run`, and the scenario that they describe.

use std::{path::PathBuf, time::Duration};

use bucketline_console::{
    exit::{OrUsage, usage},
    units::{parse_bits, parse_duration, parse_rate},
};
use bucketline_lab::scenario::{Input, PeerFlags, Scenario, Script, check_size};
use bucketline_source::server::SourceFault;

use crate::{
    cluster_args::ClusterArgs,
    lab_args::{PeerFlagArgs, RunnerArgs},
};

const EXAMPLES: &str = "\
Examples:
  Eight peers fetch a file, and one crashes in mid-broadcast:
    bucketline run --peers 8 --input model.bin --out copies --fault 3=crash-after=20
  Two of seven tell the same lie; draw what happens:
    bucketline run --peers 7 --liars 2 --rate 8MiB --fault 6-7=collude --html run.html
  The same with a digest, which needs no liar budget:
    bucketline run --peers 7 --digest --fault 6-7=collude
  A scripted run:
    bucketline run --scenario config/scenarios/partition.toml

Exit status: 0 if every honest peer has the exact data, or a scenario's expectations are met; 1 if
not; 2 on bad usage or settings.";

/// Run a source and a cluster of peers as local processes, and check every output
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
#[command(override_usage = "bucketline run --peers <K> [OPTIONS]\n       \
                            bucketline run --scenario <FILE> [OPTIONS]")]
pub(crate) struct Args {
    /// A scenario file, in place of the flags for the cluster, its input and its faults
    #[arg(long, value_name = "FILE")]
    #[arg(conflicts_with_all = ["ClusterArgs", "input", "size", "rate", "fault", "source_fault"])]
    pub(super) scenario: Option<PathBuf>,
    /// The file or directory to download, or a URL that peers read with no source server
    #[arg(long, value_name = "PATH|URL", conflicts_with = "size")]
    input: Option<PathBuf>,
    /// Download this much random data, such as 64MiB or 13bits [default: 16MiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_bits)]
    size: Option<u64>,
    /// Give the peers the input's own SHA-256, so that they pay only for the liars that they meet
    #[arg(long)]
    digest: bool,
    /// The most that the source serves to each peer in a second
    #[arg(long, value_name = "SIZE", value_parser = parse_rate)]
    rate: Option<u64>,
    /// Give peers (3, 5-7 or 1,4) a fault: crash, crash-after=N, crash-at-phase=P, silent, slow=D,
    /// drip, reset-links=D; or a lie: flip-bit, garbage, collude, equivocate, bait,
    /// impostor, flood, malformed
    #[arg(long, value_name = "ID=SPEC")]
    fault: Vec<String>,
    /// Give the source a fault: slow=D, silent, skew or equivocate
    #[arg(long, value_name = "SPEC")]
    source_fault: Vec<SourceFault>,
    /// Call the run failed after this long [default: never, or 2m for a scenario]
    #[arg(long, value_name = "D", value_parser = parse_duration)]
    timeout: Option<Duration>,
    /// Keep the outputs, as DIR/peer-ID.out
    #[arg(long, value_name = "DIR")]
    pub(super) out: Option<PathBuf>,
    /// Check outputs against this file, so that a URL need not be read once more for that
    #[arg(long, value_name = "FILE")]
    pub(super) compare_with: Option<PathBuf>,
    /// Print one JSON object in place of the table
    #[arg(long)]
    pub(super) json: bool,
    /// Also write the result as a self-contained web page
    #[arg(long, value_name = "PATH")]
    pub(super) html: Option<PathBuf>,
    #[command(flatten)]
    cluster: Option<ClusterArgs>,
    #[command(flatten)]
    peer_flags: PeerFlagArgs,
    #[command(flatten)]
    pub(super) runner: RunnerArgs,
}

impl Args {
    pub(super) fn to_scenario(&self) -> anyhow::Result<Scenario> {
        let mut scenario = match (&self.scenario, &self.cluster) {
            (Some(path), _) => Scenario::load(path)?,
            (None, Some(cluster)) => self.describe(cluster)?,
            (None, None) => return Err(usage("give --peers or --scenario")),
        };
        scenario.peer_flags.overrule(self.peer_flags.0.clone());
        scenario.digest |= self.digest;
        scenario.script.timeout = self.timeout.or(scenario.script.timeout);
        Ok(scenario)
    }

    fn describe(&self, cluster: &ClusterArgs) -> anyhow::Result<Scenario> {
        let mut script = Script::new(check_size(cluster.peers).or_usage()?);
        let settings =
            cluster.settings()?.with_scaled_chunks(cluster.scaled_chunks.unwrap_or(true));
        self.fault.iter().try_for_each(|fault| script.add_fault_flag(fault)).or_usage()?;
        script.check().or_usage()?;
        let input = self.input.as_deref().map(Input::from).or(self.size.map(Input::Random));
        let input = input.unwrap_or_default();
        if input.sources() == 0 && (self.rate.is_some() || !self.source_fault.is_empty()) {
            return Err(usage(
                "a URL has no source server for --rate or --source-fault; --source-rate makes \
                 peers limit themselves",
            ));
        }
        let (rate, source_faults) = (self.rate, self.source_fault.clone());
        let (digest, peer_flags) = (self.digest, PeerFlags::default());
        Ok(Scenario {
            settings,
            input,
            rate,
            source_faults,
            digest,
            peer_flags,
            script,
            test_case: None,
        })
    }
}
