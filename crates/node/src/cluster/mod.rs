//! The cluster file: who the members are, how to reach them, and what they agree on.
//!
//! Every member has a copy, and it holds no secret. Besides identities, an entry may hold flags
//! for that member's process, and `[peer-defaults]` and `[source-defaults]` flags for all. Those
//! are handed on unread, since only the program knows its flags. Any other unknown key is refused.

mod address;
mod hosts;
mod member;
mod oracle;
mod provider;
mod read;
mod table;
#[cfg(test)]
mod tests;
mod values;
mod write;

use std::path::{Path, PathBuf};

use bucketline_net::PublicKey;
use bucketline_oracle::provider::Provider;
use bucketline_protocol::{PeerId, Settings};

pub use self::{
    address::Address,
    hosts::{HostEntry, parse_hosts},
    member::{Member, Role},
    oracle::Oracle,
    provider::take_providers,
    read::take_settings,
    table::{ConfigError, Entry, Place, Table},
    values::{format_size, parse_count, parse_duration, parse_size, parse_switch},
};

/// A cluster whose members have distinct ids, addresses and keys, and whose budget can be met.
#[derive(Clone, Debug)]
pub struct Cluster {
    path: PathBuf,
    settings: Settings,
    operator: Option<PublicKey>,
    /// In order of id.
    peers: Vec<Member>,
    sources: Vec<Member>,
    peer_defaults: Option<Table>,
    source_defaults: Option<Table>,
    oracle: Option<Oracle>,
    providers: Vec<Provider>,
}

#[doc(hidden)]
impl Cluster {
    /// Reads and checks a cluster file. No secret key is touched.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        read::cluster(path.as_ref(), Table::load(path.as_ref())?)
    }

    /// Like [`Cluster::load`], with `text` as the content of `path`.
    pub fn parse(text: &str, path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        read::cluster(path.as_ref(), Table::parse(text, path.as_ref())?)
    }

    /// Where the file is.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The version of the file's format.
    pub const VERSION: u32 = 1;
    /// What the file is usually called.
    pub const FILE_NAME: &str = "cluster.toml";

    /// A cluster whose file is to be at `path`. `members` are its peers and sources, in any order.
    pub fn new(
        path: impl Into<PathBuf>,
        settings: Settings,
        operator: Option<PublicKey>,
        mut members: Vec<Member>,
    ) -> Result<Self, ConfigError> {
        member::check(&members, operator)?;
        members.sort_by_key(Member::id);
        let (peers, sources): (Vec<_>, _) =
            members.into_iter().partition(|member| member.role() == Role::Peer);
        if peers.len() != settings.peers() {
            let (given, wanted) = (peers.len(), settings.peers());
            return Err(ConfigError(format!("the settings are for {wanted} peers, not {given}")));
        }
        let (peer_defaults, source_defaults, oracle) = (None, None, None);
        let path = path.into();
        Ok(Self {
            path,
            settings,
            operator,
            peers,
            sources,
            peer_defaults,
            source_defaults,
            oracle,
            providers: Vec::new(),
        })
    }

    /// The protocol and its fault budget.
    pub fn settings(&self) -> Settings {
        self.settings
    }

    /// The key that may start jobs and read counts, if the cluster has an operator.
    pub fn operator(&self) -> Option<PublicKey> {
        self.operator
    }

    /// The peers, in order of id.
    pub fn peers(&self) -> &[Member] {
        &self.peers
    }

    /// One peer.
    ///
    /// # Panics
    /// If `id` is not of this cluster. [`Cluster::member`] checks an id that a user gave.
    pub fn peer(&self, id: PeerId) -> &Member {
        &self.peers[id.index()]
    }

    /// The source servers, in order of id. A cluster that reads only URLs needs none.
    pub fn sources(&self) -> &[Member] {
        &self.sources
    }

    /// The peers or the sources.
    pub fn members(&self, role: Role) -> &[Member] {
        match role {
            Role::Peer => &self.peers,
            Role::Source => &self.sources,
        }
    }

    /// The peer or source with this id, counted from 1.
    pub fn member(&self, role: Role, id: usize) -> Result<&Member, ConfigError> {
        let members = self.members(role);
        members.get(id.wrapping_sub(1)).ok_or_else(|| {
            let known = match members.len() {
                0 => format!("it has no [[{role}]] table"),
                1 => "the only id is 1".into(),
                count => format!("the ids are 1 to {count}"),
            };
            ConfigError(format!("there is no {role} {id} in {}: {known}", self.path.display()))
        })
    }

    /// The flags that the file sets for every member with this role.
    pub fn default_flags(&self, role: Role) -> Option<&Table> {
        match role {
            Role::Peer => self.peer_defaults.as_ref(),
            Role::Source => self.source_defaults.as_ref(),
        }
    }

    /// Where `path` leads when it is written in the file: a relative one starts at its directory.
    pub fn beside(&self, path: impl AsRef<Path>) -> PathBuf {
        self.path.with_file_name("").join(path)
    }

    /// Where the secret key of `owner` is, which is a [`Member::name`] or [`OPERATOR`]: at
    /// [`Cluster::new_key_path`] or, if it is only there, `OWNER.key` beside the file.
    pub fn key_path(&self, owner: &str) -> PathBuf {
        let (usual, beside) = (self.new_key_path(owner), self.beside(format!("{owner}.key")));
        if !usual.exists() && beside.exists() { beside } else { usual }
    }

    /// Where a new key for `owner` is written: `keys/OWNER.key` beside the file.
    pub fn new_key_path(&self, owner: &str) -> PathBuf {
        self.beside("keys").join(format!("{owner}.key"))
    }
}

/// The operator's name, for [`Cluster::key_path`].
pub const OPERATOR: &str = "operator";
