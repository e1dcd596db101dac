//! A cluster, its input and what is to go wrong.

use std::path::{Path, PathBuf};

use bucketline_protocol::{ProtocolKind, Settings};
use bucketline_source::server::SourceFault;

use super::{expect::Expect, peer_flags::PeerFlags, script::Script, tables::Tables};

/// Each pair of peers has a connection: this many already hold 65,000 sockets on one machine.
const MAX_PEERS: usize = 256;

/// Refuses a cluster too large for one machine.
pub fn check_size(peers: usize) -> Result<usize, String> {
    if (1..=MAX_PEERS).contains(&peers) {
        return Ok(peers);
    }
    Err(format!("one machine runs 1 to {MAX_PEERS} peers, not {peers}; `bucketline sim` runs more"))
}

/// What the peers download.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Input {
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
    pub fn sources(&self) -> usize {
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
pub struct TestCase {
    pub name: String,
    pub description: String,
    pub expect: Expect,
}

/// Everything about one download by one cluster.
#[derive(Clone, Debug)]
pub struct Scenario {
    pub settings: Settings,
    pub input: Input,
    /// The source's limit for each peer, in bytes a second.
    pub rate: Option<u64>,
    pub source_faults: Vec<SourceFault>,
    /// Whether the peers are given the input's own SHA-256.
    pub digest: bool,
    pub peer_flags: PeerFlags,
    pub script: Script,
    pub test_case: Option<TestCase>,
}

impl Scenario {
    /// Whether the peers climb the ladder, and so withstand liars that the budget leaves out.
    pub fn climbs(&self) -> bool {
        let has_digest = self.digest || self.peer_flags.get("sha256").is_some();
        has_digest && self.settings.protocol() == ProtocolKind::Witness
    }

    /// The seed of [`Input::Random`].
    pub fn seed(&self) -> u64 {
        self.peer_flags.get("seed").and_then(|seed| seed.parse().ok()).unwrap_or(0)
    }
}
