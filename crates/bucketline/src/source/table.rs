//! `--table`: an oracle's source, which serves a table as the cells of the cluster's feed.
//!
//! Each round gets one snapshot of the file, so it may be replaced while the source runs.
//! Its lies are told in values, not in bits, so that they are far off whatever the table holds.

use std::{
    path::Path,
    sync::{Mutex, OnceLock},
};

use bucketline_console::exit::usage;
use bucketline_node::cluster::Cluster;
use bucketline_oracle::{
    Cells, DecimalMark, Feed, NumberError, Rounding, RowProblem, Snapshots, Table, TableError,
    TableOptions, fault,
    text::{Encoding, TextError},
};
use bucketline_source::server::{Content, SourceFault};
use bytes::Bytes;
use tracing::{info, warn};

const OTHER_CONTENT: [&str; 3] = ["file", "dir", "random"];

/// Answers to what a table may leave open.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Table (each is detected if the table leaves no doubt)")]
pub(super) struct TableArgs {
    /// What starts a number's decimals: point or comma
    #[arg(long, value_name = "MARK", conflicts_with_all = OTHER_CONTENT)]
    decimal_mark: Option<DecimalMark>,
    /// The header of the keys' column, or its number from 1
    #[arg(long, value_name = "COLUMN", conflicts_with_all = OTHER_CONTENT)]
    key_column: Option<String>,
    /// The header of the values' column, or its number from 1
    #[arg(long, value_name = "COLUMN", conflicts_with_all = OTHER_CONTENT)]
    value_column: Option<String>,
    /// For a value with more decimal places than the feed keeps: nearest rounds it, with ties to
    /// even, and never refuses the table [default: never]
    #[arg(long, value_name = "HOW", conflicts_with_all = OTHER_CONTENT)]
    rounding: Option<Rounding>,
    /// The table's code page, such as windows-1252, if it is not Unicode
    #[arg(long, value_name = "NAME", conflicts_with_all = OTHER_CONTENT)]
    encoding: Option<Encoding>,
}

impl TableArgs {
    /// The table at `path`, changed by the lies among `faults`, and how to say so in the log.
    pub(super) fn content(
        &self,
        path: &Path,
        cluster: &Cluster,
        faults: &[SourceFault],
    ) -> anyhow::Result<(Content, String)> {
        let feed = cluster.load_feed()?;
        let Self { decimal_mark, key_column, value_column, rounding, encoding } = self.clone();
        let options = TableOptions { encoding, decimal_mark, key_column, value_column, rounding };
        let what = format!("the table {path:?} as the feed {:?}", feed.name());
        let (id, settings) = (feed.id().parse()?, cluster.settings());
        let (own_path, faults) = (path.to_owned(), faults.to_vec());
        let prepare = move |table: Result<&Table, &TableError>, feed: &Feed| {
            let table = table.map_err(|error| {
                warn!("rounds get no values from this source until its table is mended: {error}");
                // The reason goes to peers, who need not know this machine's paths.
                error.to_string().replacen(&own_path.display().to_string(), "its table", 1)
            })?;
            table.warnings(feed).iter().for_each(|warning| warn!("{warning}"));
            let all = feed.keys().count();
            info!("the table has {} of {all} keys", all - table.missing_keys());
            Ok(with_lies(table.cells(), &faults, settings.peers()))
        };
        let snapshots = Snapshots::new(path, feed, options, settings, prepare);
        let snapshots = Mutex::new(snapshots.map_err(explain_table_error)?);
        let snapshot = move |peer, round| {
            (*snapshots.lock().expect("no holder panics").get(peer, round)).clone()
        };
        Ok((Content::feed(id, snapshot), what))
    }
}

fn with_lies(truth: &Cells, faults: &[SourceFault], peers: usize) -> Content {
    let skews = faults.contains(&SourceFault::Skew);
    let cells = if skews { fault::skew(truth) } else { truth.clone() };
    if !faults.contains(&SourceFault::Equivocate) {
        return Content::memory(cells.to_bytes());
    }
    let views = vec![OnceLock::<Bytes>::new(); peers];
    Content::per_peer(&cells.to_bytes(), move |peer| {
        let lie = || fault::equivocate(&cells, peer).to_bytes().into();
        views[peer.index()].get_or_init(lie).clone()
    })
}

/// Adds the flag that would settle a doubt.
pub fn explain_table_error(error: TableError) -> anyhow::Error {
    let flag = match &error {
        TableError::Text(TextError::UnknownCodePage { .. }) => "encoding".into(),
        TableError::Row { problem: RowProblem::AmbiguousMark(_), .. } => "decimal-mark".into(),
        TableError::Row { problem: RowProblem::AmbiguousColumn { role, .. }, .. } => {
            format!("{role}-column")
        }
        TableError::Row { problem: RowProblem::NoValueColumn, .. } => "value-column".into(),
        TableError::Row {
            problem: RowProblem::Value { cause: NumberError::TooPrecise { .. }, .. },
            ..
        } => "rounding nearest".into(),
        _ => return usage(error),
    };
    usage(format_args!("{error} with --{flag}"))
}
