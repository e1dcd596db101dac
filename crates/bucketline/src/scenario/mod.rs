//! A run, described apart from the way that it is carried out.
//!
//! A [`Scenario`] comes from a file or from flags. A backend starts its cluster, [`play`] drives
//! that through the [`Script`], and the resulting [`Trace`] is judged in `outcome`.

mod engine;
mod expect;
mod read;
mod script;
mod tables;
#[cfg(test)]
mod tests;
mod trace;
mod tuning;

use std::path::{Path, PathBuf};

use bucketline_peer::cluster::{ConfigError, Table};
use bucketline_protocol::Settings;
use bucketline_source::server::SourceFault;

pub(crate) use self::{
    engine::{Backend, Exit, Notice, play},
    expect::{Expect, Verdict},
    script::{Action, Condition, Node, Script, Step, Trigger, parse_ids},
    tables::{Provider, Tables},
    trace::{Ending, History, Mark, Trace},
    tuning::Tuning,
};

/// Each pair of peers has a connection: this many already hold 65,000 sockets on one machine.
const MAX_PEERS: usize = 256;

/// Refuses a cluster too large for one machine.
pub(crate) fn check_size(peers: usize) -> Result<usize, String> {
    if (1..=MAX_PEERS).contains(&peers) {
        return Ok(peers);
    }
    Err(format!("one machine runs 1 to {MAX_PEERS} peers, not {peers}; `bucketline sim` runs more"))
}

/// What the peers download.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Input {
    /// This many bits, made from a seed.
    Random(u64),
    File(PathBuf),
    /// Peers read it themselves, with no source server.
    Url(String),
    /// An oracle's: each table has a source of its own.
    Tables(Tables),
}

impl Input {
    /// How many source servers it takes.
    pub(crate) fn sources(&self) -> usize {
        match self {
            Self::Url(_) => 0,
            Self::Tables(tables) => tables.providers.len(),
            Self::Random(_) | Self::File(_) => 1,
        }
    }
}

impl Default for Input {
    fn default() -> Self {
        Self::Random(8 * (16 << 20))
    }
}

impl From<&Path> for Input {
    fn from(path: &Path) -> Self {
        match path.to_str() {
            Some(url) if url.contains("://") && !path.exists() => Self::Url(url.trim().into()),
            _ => Self::File(path.into()),
        }
    }
}

/// What a scenario file has and flags have not.
#[derive(Clone, Debug)]
pub(crate) struct Lesson {
    pub(crate) name: String,
    pub(crate) description: String,
    pub(crate) expect: Expect,
}

/// Everything about one download by one cluster.
#[derive(Clone, Debug)]
pub(crate) struct Scenario {
    pub(crate) settings: Settings,
    pub(crate) input: Input,
    /// The source's limit for each peer, in bytes a second.
    pub(crate) rate: Option<u64>,
    pub(crate) source_faults: Vec<SourceFault>,
    pub(crate) tuning: Tuning,
    pub(crate) script: Script,
    pub(crate) lesson: Option<Lesson>,
}

impl Scenario {
    /// The version of the file's format.
    const VERSION: u32 = 1;

    pub(crate) fn load(path: &Path) -> Result<Self, ConfigError> {
        read::scenario(path, Table::load(path)?)
    }

    /// The seed of [`Input::Random`].
    pub(crate) fn seed(&self) -> u64 {
        self.tuning.get("seed").and_then(|seed| seed.parse().ok()).unwrap_or(0)
    }
}
