//! A temporary cluster on loopback: its sockets, keys and cluster files.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs, io,
    net::{Ipv4Addr, SocketAddr, TcpListener},
    path::PathBuf,
};

use anyhow::Context;
use bucketline_net::SecretKey;
use bucketline_peer::cluster::{Cluster, Member};
use bucketline_protocol::Settings;
use tempfile::TempDir;

use super::relay::Relays;
use crate::scenario::Node;

/// A non-blocking listener on a free loopback port.
pub(super) fn bind() -> io::Result<TcpListener> {
    let socket = tokio::net::TcpSocket::new_v4()?;
    socket.bind((Ipv4Addr::LOCALHOST, 0).into())?;
    // Everyone may dial before the child is up, and a dropped SYN costs a second.
    socket.listen(4096)?.into_std()
}

/// The files of a cluster, which last as long as this does.
pub(super) struct Layout {
    dir: TempDir,
    pub(super) operator: SecretKey,
    /// With every member's true address.
    pub(super) cluster: Cluster,
    /// The nodes that reach someone by a relay, and so have a cluster file of their own.
    own_files: BTreeSet<Node>,
}

impl Layout {
    /// Writes a cluster whose nodes have these `addresses`, with `more` at the end of its file.
    /// Every link of a `cuttable` node leads through a relay.
    pub(super) fn new(
        settings: Settings,
        addresses: &BTreeMap<Node, SocketAddr>,
        more: &str,
        cuttable: &BTreeSet<Node>,
        relays: &mut Relays,
    ) -> anyhow::Result<Self> {
        let dir = tempfile::Builder::new().prefix("bucketline-").tempdir().with_context(|| {
            format!("cannot write to {}; set TMPDIR", std::env::temp_dir().display())
        })?;
        let operator = SecretKey::generate();
        let keys: Vec<_> = addresses.iter().map(|_| SecretKey::generate()).collect();
        let write = |name: &str, addresses: &BTreeMap<Node, SocketAddr>| {
            let members = addresses.iter().zip(&keys).map(|((node, &address), key)| {
                let (role, id) = node.member();
                Member::new(role, id, address.into(), key.public())
            });
            let path = dir.path().join(name);
            let cluster = Cluster::new(path, settings, Some(operator.public()), members.collect())?;
            fs::write(cluster.path(), cluster.to_toml() + more)?;
            anyhow::Ok(cluster)
        };

        let cluster = write(Cluster::FILE_NAME, addresses)?;
        fs::create_dir(dir.path().join("keys"))?;
        for (node, key) in addresses.keys().zip(&keys) {
            key.save(cluster.key_path(&node.name()))?;
        }
        let mut own_files = BTreeSet::new();
        for &from in addresses.keys().filter(|node| matches!(node, Node::Peer(_))) {
            let mut view = addresses.clone();
            for (&to, address) in &mut view {
                if to != from && (cuttable.contains(&from) || cuttable.contains(&to)) {
                    *address = relays.open([from, to], *address)?;
                }
            }
            if view != *addresses {
                write(&format!("{}.toml", from.name()), &view)?;
                own_files.insert(from);
            }
        }
        Ok(Self { dir, operator, cluster, own_files })
    }

    /// The cluster file that `node` reads.
    pub(super) fn config(&self, node: Node) -> PathBuf {
        if self.own_files.contains(&node) {
            self.dir.path().join(format!("{}.toml", node.name()))
        } else {
            self.cluster.path().into()
        }
    }
}
