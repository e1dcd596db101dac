//! The flags that describe an oracle, shared by the commands that make a cluster for one.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use bucketline_console::{exit::OrUsage, units::parse_duration};
use bucketline_node::cluster::{Oracle, Table, take_providers};
use bucketline_oracle::{
    KeyList, Precision,
    provider::Provider,
    text::{Encoding, Text, read_config},
};

/// What the copy of the key list beside a new cluster file is called.
const KEY_LIST_NAME: &str = "feed-keys.txt";

/// A feed, and how many of its sources may be bad.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Oracle")]
pub(crate) struct OracleArgs {
    /// The feed's key list: one key a line, or a table with a column headed `key`
    #[arg(long, value_name = "FILE", requires = "bad_sources")]
    keys: Option<PathBuf>,
    /// How many sources may be wrong or silent. It takes 2T+1 sources, and 3T+1 to do without a
    /// silent one
    #[arg(long, value_name = "T", requires = "keys")]
    pub(crate) bad_sources: Option<u8>,
    /// The feed's name, which reports are signed over
    #[arg(long, value_name = "NAME", requires = "keys", default_value = "feed")]
    feed: String,
    /// How many decimal places a value may have, 0 to 18
    #[arg(long, value_name = "PLACES", requires = "keys", default_value_t)]
    precision: Precision,
    /// How long a peer waits for sources that a median still needs [default: 1m]
    #[arg(long, value_name = "D", requires = "keys", value_parser = parse_duration)]
    deadline: Option<Duration>,
    /// The key list's code page, such as windows-1252, if it is not Unicode
    #[arg(long, value_name = "NAME", requires = "keys")]
    keys_encoding: Option<Encoding>,
}

impl OracleArgs {
    /// If the flags ask for an oracle: its section, and the checked text of its key list.
    ///
    /// The section names a copy beside the cluster file, so that one directory holds all that a
    /// member needs.
    pub(crate) fn load(&self) -> anyhow::Result<Option<(Oracle, String)>> {
        let Some(mut section) = self.section() else { return Ok(None) };
        let text = Text::read(&section.keys, section.keys_encoding.take()).or_usage()?;
        KeyList::parse(&text).or_usage()?;
        section.keys = KEY_LIST_NAME.into();
        Ok(Some((section, text.content().into())))
    }

    /// The oracle that the flags ask for, if any, with the user's own key list.
    pub(super) fn section(&self) -> Option<Oracle> {
        let mut section =
            Oracle::new(self.feed.trim(), self.keys.as_ref()?, self.bad_sources?.into());
        section.keys_encoding = self.keys_encoding;
        section.precision = self.precision;
        section.deadline = self.deadline.unwrap_or(section.deadline);
        Some(section)
    }
}

/// The live providers in a file that holds nothing else, and its text to append to a cluster file.
pub(crate) fn load_providers(path: &Path) -> anyhow::Result<(Vec<Provider>, String)> {
    let text = read_config(path).or_usage()?;
    let mut file = Table::parse(&text, path)?;
    // `provider = [...]` would become a key of the cluster file's last table.
    if !text.lines().any(|line| line.trim_start().starts_with("[[")) {
        return Err(file.place().error("it has no entry headed [[provider]]").into());
    }
    let providers = take_providers(&mut file)?;
    file.finish()?;
    Ok((providers, format!("\n{text}")))
}
