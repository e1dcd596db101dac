//! A temporary cluster on loopback: its sockets, keys and cluster files.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    net::SocketAddr,
    path::PathBuf,
};

use anyhow::Context;
use bucketline_net::SecretKey;
use bucketline_node::cluster::{Cluster, Member, Role};
use tempfile::TempDir;

use super::{plan::Launch, relay::Relays};
use crate::scenario::Node;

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
    /// Writes the cluster of `launch`, whose nodes have these `addresses`.
    /// Every link of a `cuttable` node leads through a relay.
    pub(super) fn new(
        launch: &Launch<'_>,
        addresses: &BTreeMap<Node, SocketAddr>,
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
                let member = Member::new(role, id, address.into(), key.public());
                match launch.source_names.get(id - 1) {
                    Some(name) if role == Role::Source => member.with_label(name),
                    _ => Ok(member),
                }
            });
            let members = members.collect::<Result<_, _>>()?;
            let path = dir.path().join(name);
            let cluster = Cluster::new(path, launch.settings, Some(operator.public()), members)?;
            fs::write(cluster.path(), cluster.to_toml() + &launch.more_config)?;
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
