//! The `[oracle]` section: the feed that the cluster's sources serve, and how many may be bad.
//!
//! The numbers are checked with the rest of the file. The key list is read only on request, since
//! it may be large and not every command needs it.

use std::{
    fmt::{self, Write},
    path::PathBuf,
    time::Duration,
};

use bucketline_oracle::{
    Collector, Feed, FeedDigest, KeyList, KeyListError, Precision, check_budget, check_sources,
    provider::Provider,
    text::{Encoding, Text},
};

use super::{Cluster, ConfigError, Entry, Member, parse_count, parse_duration, values::check_name};

/// A peer that has to read everything sends it all at once, and that must fit in a link's queue.
const MAX_LIVE_READINGS: usize = 250_000;

/// What the members of an oracle agree on, besides the protocol.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Oracle {
    /// The feed's name, which every report is signed over.
    pub feed: String,
    /// The key list. A relative path starts at the cluster file's directory.
    pub keys: PathBuf,
    /// The key list's encoding, if it is in a legacy code page.
    pub keys_encoding: Option<Encoding>,
    /// The decimal places of every value.
    pub precision: Precision,
    /// How many sources may be bad.
    pub max_bad_sources: usize,
    /// How long a peer waits for sources that a median still needs.
    pub deadline: Duration,
}

impl Oracle {
    /// The deadline of a file that sets none.
    const DEFAULT_DEADLINE: Duration = Duration::from_secs(60);

    /// An oracle with the default precision and deadline.
    pub fn new(feed: impl Into<String>, keys: impl Into<PathBuf>, max_bad_sources: usize) -> Self {
        Self {
            feed: feed.into(),
            keys: keys.into(),
            keys_encoding: None,
            precision: Precision::default(),
            max_bad_sources,
            deadline: Self::DEFAULT_DEADLINE,
        }
    }

    /// Reads an `[oracle]` section.
    pub fn read(entry: &Entry) -> Result<Self, ConfigError> {
        let mut table = entry.table()?;
        let mut oracle = Self::new(
            table.require("feed")?.parse_with(check_name)?,
            table.require("keys")?.parse::<PathBuf>()?,
            table.require("bad-sources")?.parse_with(parse_count)?,
        );
        oracle.keys_encoding = table.value("keys-encoding")?;
        oracle.precision = table.value("precision")?.unwrap_or(oracle.precision);
        let deadline =
            table.value_with("deadline", |text| check_deadline(parse_duration(text)?))?;
        oracle.deadline = deadline.unwrap_or(oracle.deadline);
        table.finish().map(|()| oracle)
    }

    /// The section, as it stands in a cluster file.
    pub fn to_toml(&self) -> String {
        let mut text = String::new();
        self.write(&mut text).expect("a string takes any text");
        text
    }

    pub(super) fn write(&self, out: &mut String) -> fmt::Result {
        let deadline = humantime::format_duration(self.deadline).to_string();
        writeln!(out, "\n# Every member needs the same feed, key list and precision.")?;
        writeln!(out, "[oracle]\nfeed = {}", quoted(&self.feed))?;
        writeln!(out, "keys = {}", quoted(&self.keys.to_string_lossy()))?;
        if let Some(encoding) = self.keys_encoding {
            writeln!(out, "keys-encoding = \"{encoding}\"")?;
        }
        writeln!(out, "precision = {} # decimal places", self.precision)?;
        writeln!(out, "bad-sources = {} # how many may be wrong or silent", self.max_bad_sources)?;
        writeln!(out, "deadline = {} # for sources that a median still needs", quoted(&deadline))
    }
}

impl Cluster {
    /// Makes this cluster an oracle.
    ///
    /// Refuses fewer than 2t+1 sources for t bad ones, and a fault budget under which too few
    /// peers are sure to report: with k peers, f faults and b liars it needs k−f ≥ 2b+1.
    pub fn with_oracle(self, oracle: Oracle) -> Result<Self, ConfigError> {
        check_name(&oracle.feed).map_err(|why| ConfigError(format!("the feed: {why}")))?;
        check_deadline(oracle.deadline).map_err(ConfigError)?;
        check_sources(self.sources.len() + self.providers.len(), oracle.max_bad_sources)
            .map_err(plain)?;
        check_budget(&self.settings).map_err(plain)?;
        Ok(Self { oracle: Some(oracle), ..self })
    }

    /// Gives an oracle live providers. This comes before [`Cluster::with_oracle`], which counts them.
    #[must_use]
    pub fn with_providers(self, providers: Vec<Provider>) -> Self {
        Self { providers, ..self }
    }

    /// The oracle's live providers.
    pub fn providers(&self) -> &[Provider] {
        &self.providers
    }

    /// The name of each source server, or else its id, and then of each live provider.
    pub fn source_names(&self) -> Vec<String> {
        let servers =
            self.sources.iter().map(|it| it.label().map_or(it.id().to_string(), String::from));
        servers.chain(self.providers.iter().map(|provider| provider.name.clone())).collect()
    }

    /// The `[oracle]` section, if there is one.
    pub fn oracle(&self) -> Option<&Oracle> {
        self.oracle.as_ref()
    }

    /// Reads the oracle's key list. It is an error if the cluster is no oracle.
    pub fn load_feed(&self) -> Result<Feed, ConfigError> {
        let feed = self.read_keys(|oracle, keys| {
            Ok(Feed::new(&oracle.feed, KeyList::parse(keys)?, oracle.precision))
        })?;
        let (keys, providers) = (feed.keys().count(), self.providers.len());
        if keys * providers > MAX_LIVE_READINGS {
            return Err(ConfigError(format!(
                "{keys} keys at {providers} live providers are more than {MAX_LIVE_READINGS} \
                 readings a round; split the feed"
            )));
        }
        Ok(feed)
    }

    /// Like [`Cluster::load_feed`], for only what a peer needs, which is much cheaper.
    pub fn load_feed_digest(&self) -> Result<FeedDigest, ConfigError> {
        self.read_keys(|oracle, keys| FeedDigest::scan(&oracle.feed, keys, oracle.precision))
    }

    fn read_keys<T>(
        &self,
        parse: impl FnOnce(&Oracle, &Text) -> Result<T, KeyListError>,
    ) -> Result<T, ConfigError> {
        let oracle = self.require_oracle()?;
        let read = || parse(oracle, &Text::read(&self.beside(&oracle.keys), oracle.keys_encoding)?);
        read().map_err(|error| ConfigError(format!("the oracle's key list: {error}")))
    }

    /// Starts a peer's round. The collector numbers the source servers, then the providers.
    pub fn collector(&self, feed: impl Into<FeedDigest>) -> Result<Collector, ConfigError> {
        let name = |source: &Member| match source.label() {
            Some(label) => format!("{} ({label})", source.id()),
            None => source.id().to_string(),
        };
        let providers = self.providers.iter().map(|provider| provider.name.clone());
        Collector::new(
            feed,
            self.sources.iter().map(name).chain(providers),
            self.require_oracle()?.max_bad_sources,
        )
        .map_err(plain)
    }

    pub(crate) fn require_oracle(&self) -> Result<&Oracle, ConfigError> {
        self.oracle().ok_or_else(|| {
            ConfigError(format!(
                "{} has no [oracle] section; `bucketline init --keys FILE --bad-sources T` writes \
                 a cluster file with one",
                self.path.display()
            ))
        })
    }
}

/// Adds the section in `entry` to a cluster that is otherwise read.
pub(super) fn read(cluster: Cluster, entry: &Entry) -> Result<Cluster, ConfigError> {
    cluster.with_oracle(Oracle::read(entry)?).map_err(|error| entry.place().error(error))
}

fn check_deadline(deadline: Duration) -> Result<Duration, String> {
    if deadline.is_zero() {
        return Err("a deadline of 0 would fail every round; write it like 30s".into());
    }
    Ok(deadline)
}

/// `text` as a TOML string.
pub(super) fn quoted(text: &str) -> String {
    toml::Value::from(text).to_string()
}

fn plain(error: impl fmt::Display) -> ConfigError {
    ConfigError(error.to_string())
}
