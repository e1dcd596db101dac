//! `bucketline sim attack`: what happens beyond a protocol's assumptions.

use bucketline_console::{
    exit::OrUsage,
    output,
    table::{Align, TextTable},
    units::{self, parse_bit_count},
};
use bucketline_protocol::{ProtocolKind, Segmenting, Settings, SettingsError};
use bucketline_sim::{
    attack::{self, Verdict},
    check_size,
};
use serde::Serialize;

use crate::cluster_args::ClusterArgs;

const EXAMPLES: &str = "\
Examples:
  Every attack, on protocols that it fools and on one that it does not:
    bucketline sim attack
  One attack on a cluster of your choice:
    bucketline sim attack deterministic --protocol multi-crash --peers 5 --faults 2";

/// Carry out the paper's lower bounds, and the attack on its randomized protocols
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
#[command(mut_arg("peers", |peers| peers.required(false).requires("attack")))]
#[command(mut_group("ClusterArgs", |cluster| cluster.requires("peers")))]
pub(super) struct Args {
    /// Which attack [default: all]
    attack: Option<Attack>,
    /// The size of the data, in bits
    #[arg(long, value_name = "N", value_parser = parse_bit_count, default_value = "256")]
    bits: u64,
    /// Picks the peers' coins and the attacker's
    #[arg(long, value_name = "S", default_value = "0")]
    seed: u64,
    /// How often to try the randomized attack
    #[arg(long, value_name = "N", default_value = "100")]
    runs: std::num::NonZeroU64,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    cluster: Option<ClusterArgs>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
enum Attack {
    /// F peers are slow, and the rest lie to peer 1 about a bit that it will not read
    Deterministic,
    /// The same about a random bit, for a victim whose reads cannot be foreseen
    Randomized,
    /// The liars forge one segment, and the network slows its honest readers
    PickAware,
}

#[derive(Serialize)]
struct Row {
    attack: Attack,
    protocol: ProtocolKind,
    peers: usize,
    faults: usize,
    liars: usize,
    bits: u64,
    #[serde(flatten)]
    verdict: Verdict,
}

impl Attack {
    const ALL: [Self; 3] = [Self::Deterministic, Self::Randomized, Self::PickAware];

    fn usual_targets(self) -> Result<Vec<Settings>, SettingsError> {
        use ProtocolKind::*;
        let new =
            |kind, peers, faults, liars| Settings::new(kind, peers, Some(faults), Some(liars));
        Ok(match self {
            Self::Deterministic => vec![
                new(MultiCrash, 4, 2, 0)?,
                new(MultiCrash, 8, 4, 0)?,
                new(Witness, 8, 4, 2)?,
                new(Witness, 8, 4, 4)?,
            ],
            Self::Randomized => {
                vec![new(TwoCycle, 32, 15, 15)?.with_segmenting(Segmenting::Count(4))?]
            }
            // With a third lying, two-cycle needs about this many peers to have two segments.
            Self::PickAware => vec![new(TwoCycle, 128, 42, 42)?, new(Witness, 128, 42, 42)?],
        })
    }
}

pub(super) fn main(args: &Args) -> anyhow::Result<()> {
    let Args { bits, seed, runs, .. } = *args;
    let mut rows = Vec::new();
    for attack in Attack::ALL.into_iter().filter(|&each| args.attack.is_none_or(|a| a == each)) {
        let targets = match &args.cluster {
            Some(cluster) => vec![cluster.settings()?],
            None => attack.usual_targets()?,
        };
        for settings in targets {
            check_size(&settings, bits).or_usage()?;
            let verdict = match attack {
                Attack::Deterministic => attack::deterministic(settings, bits, seed),
                Attack::Randomized => attack::randomized(settings, bits, seed, runs.get()),
                Attack::PickAware => attack::pick_aware(settings, bits, seed),
            };
            let (protocol, peers) = (settings.protocol(), settings.peers());
            let (faults, liars) = (settings.max_faults(), settings.max_liars());
            rows.push(Row { attack, protocol, peers, faults, liars, bits, verdict });
        }
    }
    if args.json {
        return output::print_json(&serde_json::json!({ "attacks": rows }));
    }
    let mut table = TextTable::new([
        ("attack", Align::Left),
        ("protocol", Align::Left),
        ("peers", Align::Right),
        ("allows liars", Align::Right),
        ("lying", Align::Right),
        ("reads", Align::Right),
        ("result", Align::Left),
    ]);
    rows.iter().for_each(|row| table.row(row.cells()));
    output::print(table)
}

impl Row {
    fn cells(&self) -> [String; 7] {
        let name = clap::ValueEnum::to_possible_value(&self.attack);
        [
            name.map(|name| name.get_name().to_owned()).unwrap_or_default(),
            self.protocol.to_string(),
            self.peers.to_string(),
            self.liars.to_string(),
            self.verdict.lying_peers.to_string(),
            units::percent(self.verdict.max_query_bits, self.bits),
            self.result(),
        ]
    }

    fn result(&self) -> String {
        let Verdict { runs, fooled_runs, expected_fooled_runs, victim, failure, .. } =
            &self.verdict;
        let result = match (victim, failure) {
            (Some(victim), _) => format!("peer {} got bit {} wrong", victim.peer, victim.bit),
            (None, Some(failure)) => format!("nobody was fooled, but {failure}"),
            (None, None) => "nobody was fooled".into(),
        };
        match expected_fooled_runs {
            Some(expected) if *runs > 1 => {
                format!("{result}; fooled in {fooled_runs} of {runs} runs, {expected:.0} expected")
            }
            _ => result,
        }
    }
}
