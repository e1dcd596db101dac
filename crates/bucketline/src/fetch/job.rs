//! A fetch's name, and the cluster that its members derive from it with no file to carry.
//!
//! With no port given, one is derived from the name, so that two jobs on the same machines keep
//! apart. Should another program have that port, a member takes one of the next few, and the
//! others try them all: only the right one has the right key.

use anyhow::anyhow;
use bucketline_net::SecretKey;
use bucketline_node::cluster::{Cluster, HostEntry, Member, OPERATOR, Role};
use bucketline_protocol::Settings;

use super::secret::Secret;

/// Below Kubernetes's node ports, and below those that Linux hands out.
const DERIVED_PORTS: std::ops::Range<u16> = 20_000..30_000 - SPARE_PORTS;
const SPARE_PORTS: u16 = 3;

/// What all members of one fetch have in common.
#[derive(Debug)]
pub(super) struct Job {
    secret: Secret,
    name: String,
    pub(super) cluster: Cluster,
    /// How many ports after its own a member may listen on.
    pub(super) spare_ports: u16,
}

/// What tells one fetch from another.
pub(super) struct Naming<'a> {
    /// `--job`, which overrules the rest.
    pub(super) given: Option<&'a str>,
    /// The launcher's name for its job.
    pub(super) launched_as: Option<&'a str>,
    /// The outline of what is fetched.
    pub(super) data: &'a str,
}

impl Job {
    pub(super) fn new(
        secret: Secret,
        naming: &Naming<'_>,
        hosts: &[HostEntry],
        port: Option<u16>,
        settings: Settings,
    ) -> anyhow::Result<Self> {
        let is_derived = port.is_none() && hosts.iter().any(|entry| entry.port.is_none());
        let launched_as = naming.launched_as.unwrap_or_default();
        let mut name: String = match naming.given {
            Some(name) => name.into(),
            None if is_derived => format!("{launched_as}\n{}", naming.data),
            // The port keeps jobs apart, and each machine may then have a URL of its own.
            None => launched_as.into(),
        };
        if is_derived {
            // Jobs whose machines only overlap must not take each other's members for their own.
            name.extend(hosts.iter().map(|entry| format!("\n{}", entry.host)));
        }
        let port = port.unwrap_or_else(|| derive_port(&name));
        let member = |(id, entry): (usize, &HostEntry)| {
            let key = secret.key(&name, &Role::Peer.name(id)).public();
            Ok(Member::new(Role::Peer, id, entry.address(port).map_err(|why| anyhow!(why))?, key))
        };
        let members = (1..).zip(hosts).map(member).collect::<anyhow::Result<_>>()?;
        let operator = secret.key(&name, OPERATOR).public();
        let cluster = Cluster::new("the list of hosts", settings, Some(operator), members)?;
        Ok(Self { secret, name, cluster, spare_ports: if is_derived { SPARE_PORTS } else { 0 } })
    }

    pub(super) fn peer_key(&self, id: usize) -> SecretKey {
        self.secret.key(&self.name, &Role::Peer.name(id))
    }

    /// The key with which a task calls on its own machine's member.
    pub(super) fn task_key(&self) -> SecretKey {
        self.secret.key(&self.name, OPERATOR)
    }
}

/// The secret plays no part, so a machine with the wrong one finds the others and is told.
fn derive_port(name: &str) -> u16 {
    let mut hasher = blake3::Hasher::new_derive_key("bucketline fetch port v1");
    hasher.update(name.as_bytes());
    let [a, b, c, d, ..] = *hasher.finalize().as_bytes();
    DERIVED_PORTS.start + (u32::from_le_bytes([a, b, c, d]) % DERIVED_PORTS.len() as u32) as u16
}

#[cfg(test)]
mod tests {
    use bucketline_node::cluster::parse_hosts;
    use bucketline_protocol::ProtocolKind;

    use super::*;

    #[test]
    fn the_port_and_the_keys_follow_the_hosts_and_the_data() {
        let first = |hosts, data| {
            let settings = Settings::new(ProtocolKind::Witness, 2, None, None).unwrap();
            let naming = Naming { given: None, launched_as: Some("7.0"), data };
            let secret = Secret::new(b"0123456789abcdef").unwrap();
            let job = Job::new(secret, &naming, &parse_hosts(hosts).unwrap(), None, settings);
            let job = job.unwrap();
            (job.cluster.peers()[0].address().port(), job.peer_key(1).public())
        };
        let (port, key) = first("a,b", "x");
        assert_eq!(port, 27_700, "members of other releases expect this port");
        for (other_port, other_key) in [first("a,c", "x"), first("a,b", "y")] {
            assert!(other_port != port && other_key != key);
        }
    }
}
