//! `bucketline init`: a new cluster file, and a key for everyone who did not bring one.

mod files;
mod instructions;
mod keys;

use std::{
    net::{IpAddr, SocketAddr},
    path::PathBuf,
};

use bucketline_console::{
    exit::{OrUsage, usage},
    output,
};
use bucketline_node::cluster::{Address, Cluster, Member, OPERATOR, Oracle, Role};

pub(crate) use self::{
    files::write,
    keys::{Extra, Keys},
};
use crate::{
    cluster_args::ClusterArgs,
    oracle::args::{OracleArgs, load_providers},
};

const EXAMPLES: &str = "\
Examples:
  On this machine:
    bucketline init --dir demo --peers 4
  On four machines, of which the first is the source:
    bucketline init --dir fleet --peers 3 --hosts origin.example,10.0.0.1,10.0.0.2:9000,fd00::3
  An oracle of 7 peers, of which 2 may lie, over 4 sources, of which 1 may be bad:
    bucketline init --dir feed --peers 7 --liars 2 --keys pairs.txt --bad-sources 1";

/// Write a cluster file and its keys
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// Where to write cluster.toml and keys/
    #[arg(long)]
    dir: PathBuf,
    /// The source's port. Peer i has P+i, unless its host names a port
    #[arg(long, value_name = "P", default_value_t = 7400)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..))]
    base_port: u16,
    /// A name or IP address for each peer, with a port if you like. Put the source's first, or
    /// else it shares peer 1's host [default: 127.0.0.1 for all]
    #[arg(long, value_name = "H1,H2,...", value_delimiter = ',')]
    hosts: Vec<String>,
    /// The IP address that every member listens on [default: loopback for a loopback host, and
    /// every interface for any other]
    #[arg(long, value_name = "IP")]
    listen: Option<IpAddr>,
    /// How many source servers there are: 0 if peers read URLs, several for an oracle [default: 1,
    /// or one for each of --source-names, or 3T+1 for --bad-sources T]
    #[arg(long, value_name = "N")]
    sources: Option<u8>,
    /// What an oracle's messages call the sources, such as their providers' names
    #[arg(long, value_name = "N1,N2,...", value_delimiter = ',')]
    source_names: Vec<String>,
    /// A file of [[provider]] entries, which go into the cluster file as the oracle's live
    /// providers. There are then no source servers, unless --sources asks for some
    #[arg(long, value_name = "FILE", requires = "keys", help_heading = "Oracle")]
    providers: Option<PathBuf>,
    /// Use a key from `bucketline keygen` and make none. WHO is a peer's id, source, source-J or
    /// operator; KEY is the public key, or a file that holds it
    #[arg(long, value_name = "WHO=KEY")]
    public_key: Vec<String>,
    /// Replace the cluster file and keys that are there
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    cluster: ClusterArgs,
    #[command(flatten)]
    oracle: OracleArgs,
}

impl Args {
    fn source_count(&self) -> Result<usize, String> {
        match (self.sources.map(usize::from), self.source_names.len()) {
            (None, 0) if self.providers.is_some() => Ok(0),
            (None, 0) => Ok(3 * usize::from(self.oracle.bad_sources.unwrap_or(0)) + 1),
            (Some(count), names) if names != 0 && names != count => {
                Err(format!("--source-names has {names} names for {count} sources"))
            }
            (count, names) => Ok(count.unwrap_or(names)),
        }
    }
}

pub(crate) fn main(args: Args) -> anyhow::Result<()> {
    let settings = args.cluster.settings()?;
    let mut keys = Keys::default();
    for argument in &args.public_key {
        keys.give(argument).map_err(|why| usage(format!("--public-key: {why}")))?;
    }
    let mut members = Vec::new();
    for (role, id, address) in addresses(&args).or_usage()? {
        let listen = args.listen.map(|ip| SocketAddr::new(ip, address.port()));
        let key = keys.assign(&role.name(id));
        let member = Member::new(role, id, address, key).with_listen(listen);
        members.push(match args.source_names.get(id - 1) {
            Some(name) if role == Role::Source => member.with_label(name.trim())?,
            _ => member,
        });
    }
    let operator = keys.assign(OPERATOR);
    if let Some(stranger) = keys.given.keys().next() {
        return Err(usage(format!("--public-key: this cluster has no {stranger:?}")));
    }
    let path = args.dir.join(Cluster::FILE_NAME);
    let mut cluster = Cluster::new(&path, settings, Some(operator), members)?;
    let (providers, entries) =
        args.providers.as_deref().map(load_providers).transpose()?.unwrap_or_default();
    cluster = cluster.with_providers(providers);
    if let Some((oracle, key_list)) = args.oracle.load()? {
        cluster = cluster.with_oracle(oracle)?;
        keys.feed_keys = Some(key_list);
    }
    write(&cluster, &(cluster.to_toml() + &entries), &keys, args.force).or_usage()?;

    output::print(format_args!(
        "Wrote {} ({}, {} peers, faults {}, liars {}) and {} secret keys in {}.",
        path.display(),
        settings.protocol(),
        settings.peers(),
        settings.max_faults(),
        settings.max_liars(),
        keys.made.len(),
        args.dir.join("keys").display(),
    ))?;
    cluster.oracle().map_or(Ok(()), |oracle| describe_oracle(&cluster, oracle))?;
    let shares_a_host = args.hosts.len() == settings.peers();
    output::print(instructions::next_steps(&cluster, args.hosts.is_empty(), shares_a_host))
}

fn describe_oracle(cluster: &Cluster, oracle: &Oracle) -> anyhow::Result<()> {
    let (sources, bad) = (cluster.source_names().len(), oracle.max_bad_sources);
    let (needed, ample) = (2 * bad + 1, 3 * bad + 1);
    if sources < ample {
        tracing::warn!(
            "a median needs {needed} of the {sources} sources, so silence from {} of \
             them fails a round; {ample} sources would ride that out",
            sources - needed + 1
        );
    }
    output::print(format_args!(
        "It is an oracle (sources {sources}, bad {bad}), so every machine also needs {}, a copy \
         of the key list.",
        cluster.beside(&oracle.keys).display()
    ))
}

/// Every member's address. Default ports all differ, so that members may share a host.
fn addresses(args: &Args) -> Result<Vec<(Role, usize, Address)>, String> {
    let (peers, sources) = (args.cluster.peers, args.source_count()?);
    let is_range = |host: &&String| host.contains('[') && !host.starts_with('[');
    if let Some(host) = args.hosts.iter().find(is_range) {
        return Err(format!(
            "--hosts: {host:?} is a range, which `init` does not expand; list each host"
        ));
    }
    let hosts = match args.hosts.len() {
        0 => vec!["127.0.0.1".into(); sources + peers],
        count if count == sources + peers => args.hosts.clone(),
        count if count == peers => {
            let first =
                Address::parse(&args.hosts[0], Some(1)).map_err(|e| format!("--hosts: {e}"))?;
            [vec![first.host(); sources], args.hosts.clone()].concat()
        }
        count => {
            let all = sources + peers;
            return Err(format!(
                "--hosts names {count}, but needs {peers} hosts, one for each peer, or {all} with the \
                 source servers first"
            ));
        }
    };
    let sources =
        (1..=sources).map(|id| (Role::Source, id, if id == 1 { 0 } else { peers + id - 1 }));
    let members = sources.chain((1..=peers).map(|id| (Role::Peer, id, id)));
    let place = |((role, id, offset), host): ((Role, usize, usize), String)| {
        let port = u16::try_from(usize::from(args.base_port) + offset).map_err(|_| {
            format!("--base-port {} leaves no port for {role} {id}", args.base_port)
        })?;
        Ok((role, id, Address::parse(&host, Some(port)).map_err(|e| format!("--hosts: {e}"))?))
    };
    members.zip(hosts).map(place).collect()
}
