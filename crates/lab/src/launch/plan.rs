//! The members to start, and each one's flags.

use std::ffi::{OsStr, OsString};

use bucketline_protocol::Settings;

use crate::scenario::{Node, PeerFlags, Script};

/// `--name=value`, which stays one flag whatever the value is.
pub fn flag(name: &str, value: impl AsRef<OsStr>) -> OsString {
    let mut word = OsString::from(format!("--{name}="));
    word.push(value);
    word
}

/// A cluster to run. The launcher adds identities, sockets and the script's faults to the flags.
pub struct Launch<'a> {
    pub settings: Settings,
    pub script: &'a Script,
    pub peer_flags: &'a PeerFlags,
    /// Each source's own flags. There may be any number of sources.
    pub sources: Vec<Vec<OsString>>,
    /// What an oracle's messages call the sources. It may be empty.
    pub source_names: Vec<String>,
    /// Each peer's own flags.
    pub peers: Vec<Vec<OsString>>,
    /// Tables to add to the cluster file.
    pub more_config: String,
}

impl Launch<'_> {
    pub(super) fn nodes(&self) -> impl Iterator<Item = Node> + use<> {
        (1..=self.sources.len()).map(Node::Source).chain(self.script.peers().map(Node::Peer))
    }

    pub(super) fn flags(&self, node: Node) -> Vec<OsString> {
        let peer = match node {
            Node::Source(id) => return self.sources[id - 1].clone(),
            Node::Peer(peer) => peer,
        };
        let mut flags = self.peers[peer.index()].clone();
        flags.push("--events".into());
        flags.extend(self.script.faults(peer).iter().map(|fault| flag("fault", fault.to_string())));
        flags.extend(self.peer_flags.words().map(OsString::from));
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let threads = cores.div_ceil(self.peers.len()).to_string();
        for (name, value) in [("linger", "365d"), ("threads", &threads)] {
            if self.peer_flags.get(name).is_none() {
                flags.push(flag(name, value));
            }
        }
        flags
    }
}
