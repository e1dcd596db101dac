//! The input of an oracle's run: a feed, and a table for each source.

use std::path::{Path, PathBuf};

use bucketline_node::cluster::{ConfigError, Oracle, Table};
use bucketline_oracle::{TableOptions, check_budget, check_sources};
use bucketline_protocol::Settings;
use bucketline_source::server::SourceFault;

/// The most characters of a file's name that a source is called by.
const NAME_CHARS: usize = 40;

/// An oracle, and its sources in order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tables {
    /// Its key list is the user's own file.
    pub oracle: Oracle,
    pub providers: Vec<Provider>,
}

/// One source of an oracle.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Provider {
    pub table: PathBuf,
    pub options: TableOptions,
    pub faults: Vec<SourceFault>,
}

impl Provider {
    pub fn new(table: PathBuf) -> Self {
        Self { table, options: TableOptions::default(), faults: Vec::new() }
    }

    /// What messages call it: its table's name.
    pub fn name(&self) -> String {
        let stem = self.table.file_stem().unwrap_or_default().to_string_lossy();
        let name: String = stem.chars().filter(|c| !c.is_control()).take(NAME_CHARS).collect();
        if name.trim().is_empty() { "table".into() } else { name.trim().into() }
    }

    fn read(mut entry: Table) -> Result<Self, ConfigError> {
        let table = entry.require("table")?;
        let provider = Self {
            table: table.place().resolve(table.parse::<PathBuf>()?),
            options: TableOptions {
                encoding: entry.value("encoding")?,
                decimal_mark: entry.value("decimal-mark")?,
                key_column: entry.value("key-column")?,
                value_column: entry.value("value-column")?,
                rounding: entry.value("rounding")?,
            },
            faults: entry.take("fault").map_or(Ok(Vec::new()), |faults| faults.parse_all())?,
        };
        entry.finish().map(|()| provider)
    }
}

impl Tables {
    /// Takes `[oracle]` and each `[[source]]` out of a scenario file, if it is an oracle's.
    pub(super) fn take(file: &mut Table, settings: Settings) -> Result<Option<Self>, ConfigError> {
        let Some(section) = file.take("oracle") else { return Ok(None) };
        let mut oracle = Oracle::read(&section)?;
        oracle.keys = section.place().resolve(&oracle.keys);
        let providers = file.tables("source")?.into_iter().map(Provider::read);
        let tables = Self { oracle, providers: providers.collect::<Result<_, _>>()? };
        tables.check(settings).map_err(|why| section.place().error(why))?;
        Ok(Some(tables))
    }

    /// Refuses too few sources or peers to outvote the bad ones.
    pub fn check(&self, settings: Settings) -> anyhow::Result<()> {
        check_sources(self.providers.len(), self.oracle.max_bad_sources)?;
        Ok(check_budget(&settings)?)
    }

    /// The key list and the tables.
    pub fn files(&self) -> impl Iterator<Item = &Path> {
        let tables = self.providers.iter().map(|provider| provider.table.as_path());
        tables.chain([self.oracle.keys.as_path()])
    }

    /// Whether more sources have a fault than the oracle allows for.
    pub fn is_over_budget(&self) -> bool {
        let faulty = self.providers.iter().filter(|provider| !provider.faults.is_empty());
        faulty.count() > self.oracle.max_bad_sources
    }

    /// Whether `provider`'s values bound the honest range. One with a fault does not, unless it is
    /// only slow and there are too many faults to count it among the bad.
    pub fn is_honest(&self, provider: &Provider) -> bool {
        let is_excused = |fault| matches!(fault, SourceFault::Slow(_)) && self.is_over_budget();
        provider.faults.iter().copied().all(is_excused)
    }
}
