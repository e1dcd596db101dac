//! The flags that describe a cluster, shared by every command that makes or studies one.

use bucketline_console::units::parse_size;
use bucketline_protocol::{ProtocolKind, Segmenting, Settings, SettingsError};

/// A cluster's size, protocol and fault budget.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Cluster")]
pub(crate) struct ClusterArgs {
    /// How many peers there are
    #[arg(long, value_name = "K")]
    pub(crate) peers: usize,
    /// How many peers may be faulty [default: (K-1)/3, or --liars if that is more]
    #[arg(long, value_name = "F")]
    pub(crate) faults: Option<usize>,
    /// How many of the faulty may lie [default: 0, or --faults for committee, two-cycle and
    /// multi-cycle]
    #[arg(long, value_name = "B")]
    pub(crate) liars: Option<usize>,
    /// One of witness, naive, single-crash, multi-crash, committee, two-cycle, multi-cycle
    #[arg(long, value_name = "NAME", default_value_t)]
    pub(crate) protocol: ProtocolKind,
    /// The largest message between peers [default: 256KiB and a header]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub(crate) max_message: Option<u64>,
    /// Witness with liars: cut small data into fewer chunks, which is much faster in a large
    /// cluster but spreads the cost of faults less evenly. Peers of version 0.1.0 cannot join
    /// [default: true for `run`, otherwise false]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "true")]
    pub(crate) scaled_chunks: Option<bool>,
    /// Randomized protocols: the chance of a wrong output to allow [default: 1e-9]
    #[arg(long, value_name = "P", conflicts_with_all = ["segments", "paper_constants"])]
    pub(crate) epsilon: Option<f64>,
    /// Randomized protocols: use this many segments, whatever the risk
    #[arg(long, value_name = "N", conflicts_with = "paper_constants")]
    pub(crate) segments: Option<usize>,
    /// Randomized protocols: use the constants printed in the paper
    #[arg(long)]
    pub(crate) paper_constants: bool,
}

impl ClusterArgs {
    /// The settings that the flags describe, unless the protocol cannot meet them.
    pub(crate) fn settings(&self) -> Result<Settings, SettingsError> {
        let segmenting = match (self.epsilon, self.segments) {
            (Some(epsilon), _) => Segmenting::ExactTails { epsilon },
            (_, Some(count)) => Segmenting::Count(count),
            _ if self.paper_constants => Segmenting::Paper,
            _ => Segmenting::default(),
        };
        let settings = Settings::new(self.protocol, self.peers, self.faults, self.liars)?
            .with_segmenting(segmenting)?
            .with_scaled_chunks(self.scaled_chunks.unwrap_or(false));
        self.max_message.map_or(Ok(settings), |bytes| {
            settings.with_max_message_bytes(bytes.try_into().unwrap_or(usize::MAX))
        })
    }
}
