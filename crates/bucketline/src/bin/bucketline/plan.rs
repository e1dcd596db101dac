//! `bucketline plan`: what each protocol would cost, before anything is run.

use std::{collections::BTreeSet, fmt};

use bucketline_console::{
    output,
    table::{Align, TextTable},
    units,
};
use bucketline_protocol::{
    ProtocolKind, Settings,
    cost::{self, Cost, RungCost},
};
use serde::Serialize;

use crate::cluster_args::ClusterArgs;

const EXAMPLES: &str = "\
Examples:
  bucketline plan --peers 16 --faults 5 --liars 1 --size 10GiB
  bucketline plan --peers 1024 --liars 256 --faults 256 --size 128KiB --json

Every protocol is shown for the same budget. --protocol only sets that budget's defaults, and
prints that protocol's warnings.";

/// Compare the protocols for a size and a fault budget, and recommend one
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// The size of the data, such as 64MiB or 1001bits
    #[arg(long, value_name = "SIZE", value_parser = units::parse_bits)]
    size: u64,
    /// Print one JSON object in place of the table
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    cluster: ClusterArgs,
}

#[derive(Serialize)]
struct Plan {
    peers: usize,
    faults: usize,
    liars: usize,
    bits: u64,
    floor_bits: u64,
    recommended: ProtocolKind,
    reason: String,
    protocols: Vec<Row>,
    /// `witness` with a trusted digest, by how many peers really lie.
    with_digest: Vec<RungCost>,
}

#[derive(Serialize)]
struct Row {
    protocol: ProtocolKind,
    applies: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    why_not: Option<String>,
    #[serde(flatten)]
    cost: Option<Cost>,
    warnings: Vec<String>,
}

pub(crate) fn main(Args { size, json, cluster }: Args) -> anyhow::Result<()> {
    let asked = cluster.settings()?;
    for warning in cost::warnings(&asked, size) {
        tracing::warn!("{warning}");
    }
    let plan = Plan::new(&cluster, &asked, size);
    if json { output::print_json(&plan) } else { output::print(plan) }
}

impl Plan {
    fn new(cluster: &ClusterArgs, asked: &Settings, bits: u64) -> Self {
        let (faults, liars) = (asked.max_faults(), asked.max_liars());
        let row = |&protocol| {
            let args =
                ClusterArgs { protocol, faults: Some(faults), liars: Some(liars), ..*cluster };
            let settings = args.settings();
            Row {
                protocol,
                applies: settings.is_ok(),
                cost: settings.as_ref().ok().map(|settings| Cost::new(settings, bits)),
                warnings: settings.iter().flat_map(|each| cost::warnings(each, bits)).collect(),
                why_not: settings.err().map(|refusal| refusal.to_string()),
            }
        };
        let protocols: Vec<_> = ProtocolKind::ALL.iter().map(row).collect();
        let (recommended, reason) = recommend(&protocols);
        let (peers, floor_bits) = (asked.peers(), asked.floor_bits(bits));
        let witness = ClusterArgs {
            protocol: ProtocolKind::Witness,
            faults: Some(faults),
            liars: Some(liars),
            ..*cluster
        };
        let witness = witness.settings().unwrap_or(*asked);
        let met = BTreeSet::from([0, 1.min(faults), liars, faults]);
        let with_digest =
            met.into_iter().map(|met| cost::with_digest(&witness, bits, met)).collect();
        Self { peers, faults, liars, bits, floor_bits, recommended, reason, protocols, with_digest }
    }
}

/// The cheapest when all are well, among those that are right under any delays.
fn recommend(rows: &[Row]) -> (ProtocolKind, String) {
    let costs = |randomized| {
        let rows = rows.iter().filter(move |row| row.protocol.is_randomized() == randomized);
        rows.filter_map(|row| Some((row.protocol, row.cost.as_ref()?.healthy_bits)))
    };
    // Of equals, naive needs no peers at all, and witness makes the fewest round trips.
    let rank = |&(protocol, bits): &(ProtocolKind, u64)| {
        (bits, protocol != ProtocolKind::Naive, protocol != ProtocolKind::Witness)
    };
    let (best, bits) = costs(false).min_by_key(rank).unwrap_or((ProtocolKind::Naive, u64::MAX));
    let mut reason = match best {
        ProtocolKind::Naive => "Sharing saves nothing with this size and budget.",
        _ => "No protocol that is right under any delays reads less when all are well.",
    }
    .to_owned();
    if let Some((rival, _)) = costs(true).min_by_key(rank).filter(|&(_, cheaper)| cheaper < bits) {
        reason += &format!(
            "\n{rival} reads less, but whoever sees its picks and controls delays can make it wrong."
        );
    }
    (best, reason)
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { peers, faults, liars, bits, recommended, reason, .. } = self;
        let share = |part| [units::bits(part), units::percent(part, *bits)];
        let mut table = TextTable::new([
            ("protocol", Align::Left),
            ("all well", Align::Right),
            ("", Align::Right),
            ("at worst", Align::Right),
            ("", Align::Right),
            ("from peers", Align::Right),
            ("assumes", Align::Left),
        ]);
        for Row { protocol, cost, .. } in &self.protocols {
            let cells = match cost {
                Some(cost) => {
                    let rest = [units::bytes(cost.traffic_bytes), cost.assumes.into()];
                    [share(cost.healthy_bits), share(cost.worst_bits), rest].concat()
                }
                None => ["-", "", "-", "", "-", "(does not apply)"].map(String::from).into(),
            };
            table.row([protocol.to_string()].into_iter().chain(cells));
        }
        table
            .row(["the floor", "", ""].map(String::from).into_iter().chain(share(self.floor_bits)));

        let size = units::bits(*bits);
        writeln!(f, "What one peer draws from the source, of {size}")?;
        writeln!(f, "peers {peers}, faults {faults}, liars {liars}\n\n{table}\n")?;
        for note in self.protocols.iter().filter_map(Row::note) {
            writeln!(f, "{note}")?;
        }
        writeln!(f, "No deterministic protocol stays below the floor in every run.")?;

        let mut ladder = TextTable::new([
            ("peers that lie", Align::Right),
            ("all in time", Align::Right),
            ("", Align::Right),
            ("at worst", Align::Right),
            ("", Align::Right),
        ]);
        for cost in &self.with_digest {
            let cells = [share(cost.punctual_bits), share(cost.worst_bits)].concat();
            ladder.row([cost.liars.to_string()].into_iter().chain(cells));
        }
        writeln!(
            f,
            "\nWith a digest, from --sha256 or the origin, witness needs no --liars, and no liar \
             can make it wrong:\n\n{ladder}"
        )?;
        write!(f, "\nRecommended: {recommended}. {reason}")
    }
}

impl Row {
    fn note(&self) -> Option<String> {
        let protocol = self.protocol;
        let Some(cost) = &self.cost else {
            return self.why_not.as_ref().map(|why| format!("{why}."));
        };
        let Some(sampling) = &cost.sampling else {
            let estimated = matches!(protocol, ProtocolKind::MultiCrash | ProtocolKind::Witness);
            return estimated
                .then(|| format!("{protocol} at worst allows for {}.", cost.allowance));
        };
        Some(match sampling.segments {
            1 => format!("{protocol} has 1 segment here, so it reads everything."),
            segments => format!(
                "{protocol} has {segments} segments, thresholds {}, and at most a {:.1e} chance of error.",
                output::list(&sampling.thresholds),
                sampling.risk
            ),
        })
    }
}
