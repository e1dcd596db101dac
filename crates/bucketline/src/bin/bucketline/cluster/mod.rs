//! `bucketline cluster`: changes to the members of a cluster that is running.

mod change;
mod document;

use std::{fs, net::SocketAddr, path::PathBuf};

use anyhow::Context;
use bucketline_console::{
    exit::{OrUsage, usage},
    output,
};
use bucketline_net::{PublicKey, SecretKey};
use bucketline_node::cluster::{Address, Cluster, Member, OPERATOR, Role};

use self::change::Change;

const EXAMPLES: &str = "\
Examples:
  bucketline cluster add node5.example:7001 --config cluster/cluster.toml
  bucketline cluster remove 2 --config cluster/cluster.toml
  bucketline cluster rotate-key 3 --config cluster/cluster.toml

Each changes the cluster file here, and keeps its comments and every other key. Copy it to every
machine: running daemons and source servers take it up within two seconds.";

const COPY: &str =
    "Copy the cluster file to every machine; running members take it up by themselves.";

/// Add or remove a peer, or replace a key
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    /// Add a peer, with the next id
    Add {
        /// Where the others reach it: a host, with a port unless that is peer 1's
        /// [default: the next port, if all peers are on one host]
        address: Option<String>,
        /// The IP:PORT that it listens on, if not its address's port
        #[arg(long, value_name = "ADDR")]
        listen: Option<SocketAddr>,
        #[command(flatten)]
        key: KeyArgs,
        #[command(flatten)]
        budget: BudgetArgs,
        #[command(flatten)]
        file: FileArgs,
    },
    /// Remove a peer. The last peer takes its id, since ids have no gaps
    Remove {
        /// Its id
        id: usize,
        #[command(flatten)]
        budget: BudgetArgs,
        #[command(flatten)]
        file: FileArgs,
    },
    /// Give a member or the operator a new key
    RotateKey {
        /// A peer's id, `source`, `source-ID` or `operator`
        owner: String,
        #[command(flatten)]
        key: KeyArgs,
        #[command(flatten)]
        file: FileArgs,
    },
}

#[derive(Debug, clap::Args)]
struct FileArgs {
    /// The cluster file
    #[arg(long, value_name = "FILE", env = "BUCKETLINE_CONFIG")]
    config: PathBuf,
}

#[derive(Debug, clap::Args)]
struct KeyArgs {
    /// The public key that `bucketline keygen` printed on its owner's machine, or a file that holds
    /// it [default: make a key in keys/ beside the cluster file]
    #[arg(long, value_name = "KEY")]
    public_key: Option<String>,
}

#[derive(Debug, clap::Args)]
struct BudgetArgs {
    /// How many peers may fail from now on [default: as before]
    #[arg(long, value_name = "F")]
    faults: Option<u32>,
    /// How many of those may lie. After a change, `get` fetches each object anew [default: as before]
    #[arg(long, value_name = "B")]
    liars: Option<u32>,
}

pub(crate) fn main(args: Args) -> anyhow::Result<()> {
    match args.command {
        Command::Add { address, listen, key, budget, file } => {
            add(budget.begin(&file)?, address.as_deref(), listen, key.read()?)
        }
        Command::Remove { id, budget, file } => remove(budget.begin(&file)?, id),
        Command::RotateKey { owner, key, file } => {
            rotate(Change::begin(&file.config)?, &owner, key.read()?)
        }
    }
}

impl KeyArgs {
    fn read(&self) -> anyhow::Result<Option<PublicKey>> {
        let read = |given: &String| fs::read_to_string(given).as_ref().unwrap_or(given).parse();
        self.public_key.as_ref().map(read).transpose().context("--public-key").or_usage()
    }
}

impl BudgetArgs {
    /// Begins a change of the number of peers. The budget is written out, since its default would
    /// change with that number.
    fn begin(&self, file: &FileArgs) -> anyhow::Result<Change> {
        let mut change = Change::begin(&file.config)?;
        let settings = change.before.settings();
        change.document.set("faults", self.faults.map_or(settings.max_faults() as i64, i64::from));
        change.document.set("liars", self.liars.map_or(settings.max_liars() as i64, i64::from));
        Ok(change)
    }
}

fn add(
    mut change: Change,
    address: Option<&str>,
    listen: Option<SocketAddr>,
    key: Option<PublicKey>,
) -> anyhow::Result<()> {
    let (address, id) = (address_for(&change.before, address)?, change.before.peers().len() + 1);
    let name = Role::Peer.name(id);
    let public_key = change.key_for(&name, key);
    let mut entry = vec![("id", (id as i64).into()), ("address", address.to_string().into())];
    entry.extend(listen.map(|listen| ("listen", listen.to_string().into())));
    entry.push(("public-key", public_key.to_string().into()));
    change.document.add_peer(entry);
    let cluster = change.finish()?;
    let key = key.map_or(cluster.key_path(&name).display().to_string(), |_| "its key".into());
    output::print(format_args!(
        "Peer {id} is at {address}.\n{COPY}\nGive the new machine {key} too, and start \
         `bucketline-peer --id {id} --data-dir DIR` there."
    ))
}

fn address_for(cluster: &Cluster, given: Option<&str>) -> anyhow::Result<Address> {
    let first = cluster.peers()[0].address();
    if let Some(given) = given {
        return Address::parse(given, Some(first.port())).or_usage();
    }
    let addresses = || cluster.peers().iter().chain(cluster.sources()).map(Member::address);
    let port = addresses().map(Address::port).max().and_then(|port| port.checked_add(1));
    match port.filter(|_| cluster.peers().iter().all(|it| it.address().host() == first.host())) {
        Some(port) => Address::parse(&first.host(), Some(port)).or_usage(),
        None => Err(usage("say where the others reach the new peer, such as node5.example:7001")),
    }
}

fn remove(mut change: Change, id: usize) -> anyhow::Result<()> {
    let before = change.before.clone();
    let (gone, last) = (before.member(Role::Peer, id)?, &before.peers()[before.peers().len() - 1]);
    if last.id() == 1 {
        return Err(usage("peer 1 is the only peer, and a cluster needs one"));
    }
    change.document.remove_peer(gone)?;
    let mut moved_key = None;
    if last.id() != id {
        change.document.set_in(last, "id", id as i64)?;
        // It keeps its old name too, for a command line that still has the old id.
        moved_key = SecretKey::load(before.key_path(&last.name())).ok();
    }
    change.replace_key(&gone.name(), moved_key.filter(|key| key.public() == last.public_key()));
    change
        .finish()
        .map_err(|error| usage(format_args!("{error:#}; --faults and --liars set a new budget")))?;
    output::print(format_args!(
        "The peer at {} is removed, and its daemon will stop.",
        gone.address()
    ))?;
    if last.id() != id {
        output::print(format_args!(
            "The peer at {} is now peer {id}. Its daemon knows itself by its key, so `--id {}` still works.",
            last.address(),
            last.id()
        ))?;
    }
    output::print(COPY)
}

fn rotate(mut change: Change, owner: &str, key: Option<PublicKey>) -> anyhow::Result<()> {
    let before = change.before.clone();
    let mut members = before.peers().iter().chain(before.sources());
    let member = members.find(|it| {
        [it.name(), format!("{}-{}", it.role(), it.id())].iter().any(|name| name == owner)
    });
    let member = match owner.parse() {
        Ok(id) => Some(before.member(Role::Peer, id)?),
        Err(_) if member.is_some() || owner == OPERATOR => member,
        Err(_) => {
            return Err(usage(format_args!(
                "{owner:?} is no member; name a peer's id, `source`, `source-ID` or `operator`"
            )));
        }
    };
    let name = member.map_or(OPERATOR.into(), Member::name);
    if key.is_some() && key == member.map(Member::public_key).or(before.operator()) {
        return Err(usage(format_args!("{name} has that key already")));
    }
    let public_key = change.key_for(&name, key).to_string();
    match member {
        Some(member) => change.document.set_in(member, "public-key", public_key)?,
        None => change.document.set("operator-key", public_key),
    }
    let path = change.finish()?.key_path(&name);
    output::print(match (key, member) {
        (None, Some(member)) => {
            format!("The new key of {member} is {}. Put it on that machine first.", path.display())
        }
        (None, None) => format!("The operator's new key is {}.", path.display()),
        (Some(_), _) => format!("The new key of {name} is in the cluster file."),
    })?;
    output::print(COPY)?;
    if member.is_none() {
        output::print(
            "Then run `bucketline get` for each object, so that daemons which join later copy it.",
        )?;
    }
    Ok(())
}
