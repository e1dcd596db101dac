//! The flags of `bucketline oracle run`, and the scenario that they describe.

use std::{fmt, path::PathBuf, str::FromStr, time::Duration};

use bucketline_console::{
    exit::{OrUsage, usage},
    units::{parse_duration, parse_rate},
};
use bucketline_lab::scenario::{Input, Provider, Scenario, Script, Tables, check_size, parse_ids};
use bucketline_node::cluster::Role;

use crate::{
    cluster_args::ClusterArgs,
    lab_args::{PeerFlagArgs, RunnerArgs},
    oracle::args::OracleArgs,
};

const TABLES: &str = "Tables (each is detected if the table leaves no doubt; without J=, for all)";

const EXAMPLE: &str = "\
Example:
  Seven peers of which two lie, and four sources of which one is far off:
    bucketline oracle run --peers 7 --liars 2 --fault 6-7=collude --keys pairs.txt \\
        --table a.csv --table b.csv --table c.csv --table d.csv \\
        --bad-sources 1 --source-fault 4=skew --output values.csv

Exit status: 0 if every honest peer reported and every value lies in the honest sources' range; 1 if
not, and then nothing is written; 2 on bad usage or settings.";

/// Run an oracle's sources and peers as local processes, publish, and check every value
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLE, mut_arg("keys", |keys| keys.required(true)))]
pub(in crate::oracle) struct Args {
    /// A source's table of keys and values. Give one for each source; they count from 1
    #[arg(long, value_name = "CSV", required = true, num_args = 1..)]
    table: Vec<PathBuf>,
    /// Where to write the values: as JSON if the name ends in .json, else as CSV
    #[arg(long, value_name = "CSV")]
    pub(super) output: PathBuf,
    /// Give sources (4, 1-2 or 1,3) a fault: slow=D, silent, skew or equivocate
    #[arg(long, value_name = "J=SPEC")]
    source_fault: Vec<String>,
    /// Give peers (3, 5-7 or 1,4) a fault, as for `bucketline run`. A liar lies in its report too
    #[arg(long, value_name = "ID=SPEC")]
    fault: Vec<String>,
    /// The most that each source serves to each peer in a second
    #[arg(long, value_name = "SIZE", value_parser = parse_rate)]
    rate: Option<u64>,
    /// Call the run failed after this long [default: never; peers end by their --deadline]
    #[arg(long, value_name = "D", value_parser = parse_duration)]
    timeout: Option<Duration>,
    /// Print one JSON object in place of the tables
    #[arg(long)]
    pub(super) json: bool,
    /// What starts a number's decimals: point or comma
    #[arg(long, value_name = "[J=]MARK", help_heading = TABLES)]
    decimal_mark: Vec<String>,
    /// The header of the keys' column, or its number from 1
    #[arg(long, value_name = "[J=]COLUMN", help_heading = TABLES)]
    key_column: Vec<String>,
    /// The header of the values' column, or its number from 1
    #[arg(long, value_name = "[J=]COLUMN", help_heading = TABLES)]
    value_column: Vec<String>,
    /// For a value with more decimal places than the feed keeps: nearest rounds it, with ties to
    /// even, and never refuses the table [default: never]
    #[arg(long, value_name = "[J=]HOW", help_heading = TABLES)]
    rounding: Vec<String>,
    /// A table's code page, such as windows-1252, if it is not Unicode
    #[arg(long, value_name = "[J=]NAME", help_heading = TABLES)]
    encoding: Vec<String>,
    #[command(flatten)]
    oracle: OracleArgs,
    #[command(flatten)]
    cluster: ClusterArgs,
    #[command(flatten)]
    peer_flags: PeerFlagArgs,
    #[command(flatten)]
    pub(super) runner: RunnerArgs,
}

impl Args {
    pub(super) fn tables(&self) -> anyhow::Result<Tables> {
        let is_list = |path: &&PathBuf| path.to_string_lossy().contains(',') && !path.exists();
        if let Some(path) = self.table.iter().find(is_list) {
            return Err(usage(format!("there is no table {path:?}; put spaces between tables")));
        }
        let mut all: Vec<_> = self.table.iter().cloned().map(Provider::new).collect();
        if let Some(text) = self.source_fault.iter().find(|text| split_ids(text).is_none()) {
            let text = text.escape_debug();
            return Err(usage(format!(
                "--source-fault {text}: write it as J=SPEC, such as 4=skew"
            )));
        }
        set(&mut all, "source-fault", &self.source_fault, |of, fault| of.faults.push(fault))?;
        set(&mut all, "encoding", &self.encoding, |of, name| of.options.encoding = Some(name))?;
        set(&mut all, "rounding", &self.rounding, |of, how| of.options.rounding = Some(how))?;
        set(&mut all, "decimal-mark", &self.decimal_mark, |of, mark| {
            of.options.decimal_mark = Some(mark);
        })?;
        set(&mut all, "key-column", &self.key_column, |of, column| {
            of.options.key_column = Some(column);
        })?;
        set(&mut all, "value-column", &self.value_column, |of, column| {
            of.options.value_column = Some(column);
        })?;
        let oracle = self.oracle.section().ok_or_else(|| usage("give --keys and --bad-sources"))?;
        Ok(Tables { oracle, providers: all })
    }

    pub(super) fn scenario(&self, tables: &Tables) -> anyhow::Result<Scenario> {
        let mut script = Script::new(check_size(self.cluster.peers).or_usage()?);
        let settings = self.cluster.settings()?;
        tables.check(settings).or_usage()?;
        self.fault.iter().try_for_each(|fault| script.add_fault_flag(fault)).or_usage()?;
        script.check().or_usage()?;
        script.timeout = self.timeout;
        Ok(Scenario {
            digest: false,
            settings,
            input: Input::Tables(tables.clone()),
            rate: self.rate,
            source_faults: Vec::new(),
            peer_flags: self.peer_flags.0.clone(),
            script,
            test_case: None,
        })
    }
}

/// The two halves of `J=VALUE`.
fn split_ids(text: &str) -> Option<(&str, &str)> {
    text.split_once('=').filter(|(ids, _)| ids.trim().starts_with(|c: char| c.is_ascii_digit()))
}

/// Applies each `[J=]VALUE` of a flag to the sources that it names, or to all.
fn set<T: FromStr<Err: fmt::Display> + Clone>(
    providers: &mut [Provider],
    flag: &str,
    texts: &[String],
    apply: impl Fn(&mut Provider, T),
) -> anyhow::Result<()> {
    for text in texts {
        let refuse = |why: String| usage(format!("--{flag} {}: {why}", text.escape_debug()));
        let (ids, value) = match split_ids(text) {
            Some((ids, value)) => (parse_ids(ids, Role::Source, providers.len()), value),
            None => (Ok(Vec::from_iter(1..=providers.len())), text.as_str()),
        };
        let value = value.trim().parse::<T>().map_err(|error| refuse(error.to_string()))?;
        for id in ids.map_err(refuse)? {
            apply(&mut providers[id - 1], value.clone());
        }
    }
    Ok(())
}
