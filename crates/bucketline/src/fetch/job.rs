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

/// A query with one of these in it may differ from machine to machine.
const SIGNED: [&str; 5] = ["sig", "token", "expires", "hmac", "credential"];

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
    pub(super) source: &'a str,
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
        let name = match naming.given {
            Some(name) => name.into(),
            None if is_derived => format!("{launched_as} {}", unsigned(naming.source)),
            // The port keeps jobs apart, and each machine may then have a URL of its own.
            None => launched_as.into(),
        };
        let port = port.unwrap_or_else(|| derive_port(&name, hosts));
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
fn derive_port(name: &str, hosts: &[HostEntry]) -> u16 {
    let mut hasher = blake3::Hasher::new_derive_key("bucketline fetch port v1");
    hasher.update(name.as_bytes()).update(&(hosts.len() as u64).to_le_bytes());
    let [a, b, c, d, ..] = *hasher.finalize().as_bytes();
    DERIVED_PORTS.start + (u32::from_le_bytes([a, b, c, d]) % DERIVED_PORTS.len() as u32) as u16
}

fn unsigned(source: &str) -> &str {
    let is_signed = |query: &str| SIGNED.iter().any(|word| query.to_lowercase().contains(word));
    match source.trim().split_once('?') {
        Some((bare, query)) if is_signed(query) => bare,
        _ => source.trim(),
    }
}

#[cfg(test)]
mod tests {
    use bucketline_node::cluster::parse_hosts;

    use super::*;

    #[test]
    fn a_port_follows_the_source_but_not_its_signature() {
        let hosts = parse_hosts("a,b").unwrap();
        let port = |source| derive_port(unsigned(source), &hosts);
        assert_eq!(port("https://h/a"), 27_926, "members of other releases expect this port");
        assert_eq!(port("https://h/a?X-Amz-Signature=1"), port("https://h/a"));
        assert_ne!(port("https://h/a?id=1"), port("https://h/a?id=2"));
    }
}
