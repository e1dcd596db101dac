//! The flags that a run hands on to every peer.
//!
//! One table defines them for the command line and for scenario files. Values stay text: they are
//! checked here only so that an error can name the flag or the line.

use std::path::Path;

use bucketline_console::units::{parse_duration, parse_rate};
use bucketline_node::cluster::{ConfigError, Table, parse_count, parse_size, parse_switch};
use bucketline_source::tree::Filter;

/// What a flag takes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Duration,
    Size,
    Rate,
    Count,
    Seed,
    Digest,
    File,
    Header,
    Glob,
    Switch,
}

/// Each flag's name, kind and help.
pub const FLAGS: &[(&str, Kind, &str)] = &[
    ("patience", Kind::Duration, "How long to wait for late peers; 0 is purely asynchronous"),
    ("give-up-after", Kind::Duration, "When a stalled peer reads the rest itself"),
    ("linger", Kind::Duration, "How long a finished peer serves [default: until the run ends]"),
    ("source-timeout", Kind::Duration, "How long the source may fail before a peer does"),
    ("source-connections", Kind::Count, "How many connections each peer opens to the source"),
    ("source-rate", Kind::Rate, "The most that a peer reads from the source in a second"),
    ("upload-rate", Kind::Rate, "The most that a peer sends to others in a second"),
    ("max-source-bytes", Kind::Size, "Fail rather than draw more from the source"),
    ("sha256", Kind::Digest, "The digest that the peers trust, and check their outputs against"),
    ("header", Kind::Header, "A header for requests to a URL; may be repeated"),
    ("ca-file", Kind::File, "More certificates to trust for a URL"),
    ("allow-whole-read", Kind::Switch, "Read everything from a URL that ignores Range"),
    ("include", Kind::Glob, "Of a tree, fetch only files that match; may be repeated"),
    ("exclude", Kind::Glob, "Of a tree, leave out files that match; may be repeated"),
    ("seed", Kind::Seed, "Fix the random data, and the peers' random choices"),
    ("threads", Kind::Count, "Threads for each peer [default: the cores, shared out]"),
];

impl Kind {
    /// What `--help` calls the value.
    pub fn value_name(self) -> &'static str {
        match self {
            Self::Duration => "D",
            Self::Size | Self::Rate => "SIZE",
            Self::Count | Self::Seed | Self::Switch => "N",
            Self::Digest => "HEX",
            Self::File => "FILE",
            Self::Header => "'K: V'",
            Self::Glob => "GLOB",
        }
    }

    /// The trimmed `text`, unless a peer would refuse it.
    pub fn check(self, text: &str) -> Result<String, String> {
        let text = text.trim();
        let require = |holds, why: &str| if holds { Ok(()) } else { Err(why.into()) };
        match self {
            Self::Duration => parse_duration(text).map(drop),
            Self::Size => parse_size(text).map(drop),
            Self::Rate => parse_rate(text).map(drop),
            Self::Count => require(parse_count(text)? > 0, "it must be 1 or more"),
            Self::Seed => require(text.parse::<u64>().is_ok(), "expected a whole number"),
            Self::Digest => require(
                text.len() == 64 && text.bytes().all(|byte| byte.is_ascii_hexdigit()),
                "expected 64 hexadecimal digits",
            ),
            Self::Glob => Filter::new(&[text.into()], &[]).map(drop).map_err(|why| why.to_string()),
            // A header is left to the peer, whose refusal does not repeat a secret.
            Self::File | Self::Header | Self::Switch => Ok(()),
        }?;
        Ok(text.into())
    }
}

/// Flags for every peer, by name. A switch has no value.
#[derive(Clone, Debug, Default)]
pub struct PeerFlags(pub Vec<(&'static str, Option<String>)>);

impl PeerFlags {
    /// Takes these flags out of a scenario file.
    pub(super) fn take(table: &mut Table) -> Result<Self, ConfigError> {
        let mut flags = Vec::new();
        for &(name, kind, _) in FLAGS {
            let Some(entry) = table.take(name) else { continue };
            let values = match kind {
                Kind::Switch if entry.parse_with(parse_switch)? => vec![None],
                Kind::Switch => vec![],
                Kind::Header | Kind::Glob => entry.parse_all()?.into_iter().map(Some).collect(),
                Kind::File => {
                    vec![Some(entry.place().resolve(entry.text()?).display().to_string())]
                }
                _ => vec![Some(entry.parse_with(|text| kind.check(text))?)],
            };
            flags.extend(values.into_iter().map(|value| (name, value)));
        }
        Ok(Self(flags))
    }

    /// Lets `stronger` replace the flags that it sets.
    pub fn overrule(&mut self, stronger: Self) {
        self.0.retain(|(name, _)| stronger.0.iter().all(|(other, _)| name != other));
        self.0.extend(stronger.0);
    }

    pub fn get(&self, flag: &str) -> Option<&str> {
        self.0.iter().find(|(name, _)| *name == flag)?.1.as_deref()
    }

    /// Which files of a tree these flags ask for.
    pub fn filter(&self) -> anyhow::Result<Filter> {
        let globs = |flag| {
            let given = self.0.iter().filter(|(name, _)| *name == flag);
            given.filter_map(|(_, glob)| glob.clone()).collect::<Vec<_>>()
        };
        Ok(Filter::new(&globs("include"), &globs("exclude"))?)
    }

    /// The file that these flags name, if any.
    pub fn file(&self) -> Option<&Path> {
        self.get("ca-file").map(Path::new)
    }

    /// Only the flags that are needed to read a URL at all.
    pub fn for_access(&self) -> Self {
        let needed =
            ["header", "ca-file", "allow-whole-read", "source-timeout", "include", "exclude"];
        Self(self.0.iter().filter(|(name, _)| needed.contains(name)).cloned().collect())
    }

    /// The flags as a command line spells them.
    pub fn words(&self) -> impl Iterator<Item = String> {
        self.0.iter().map(|(name, value)| match value {
            Some(value) => format!("--{name}={value}"),
            None => format!("--{name}"),
        })
    }
}
