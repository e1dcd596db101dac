//! Each node's files, packed in the directory that only its agent shares with the launcher.
//!
//! A bundle has the cluster file, the node's own key and copies of the files that its flags name.
//! Flags are rewritten to point into the bundle, and what the node writes is fetched from it.

use std::{
    collections::BTreeMap,
    ffi::OsString,
    fs, io,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, anyhow};
use bucketline_console::variables::variable;
use bucketline_net::SecretKey;
use bucketline_node::cluster::{Address, Cluster, Member, Role};
use tempfile::TempDir;

use super::wire::PORT;
use crate::{launch::plan::Launch, scenario::Node};

/// The flags whose value is a file that the node reads.
const READ: [&str; 3] = ["file", "table", "ca-file"];
/// The flags whose value is a file that the node writes.
const WRITTEN: [&str; 2] = ["output", "report"];

/// An oracle's, beside the cluster file.
const KEY_LIST: &str = "feed-keys.txt";

/// The files of a cluster, which last as long as this does.
pub(super) struct Bundles {
    pub(super) cluster: Cluster,
    pub(super) operator: SecretKey,
    bundles: BTreeMap<Node, Bundle>,
}

struct Bundle {
    dir: TempDir,
    /// With paths that start at the agent's directory.
    flags: Vec<String>,
    /// Where the node writes a file, and where its flag asked for it.
    results: Vec<(PathBuf, PathBuf)>,
}

impl Bundles {
    /// Packs a bundle in `agents/NAME` for each node, whose host name is that name too.
    pub(super) fn pack(launch: &Launch, agents: &Path, log_level: &str) -> anyhow::Result<Self> {
        let keys: Vec<_> = launch.nodes().map(|node| (node, SecretKey::generate())).collect();
        let operator = SecretKey::generate();
        let mut members = Vec::new();
        for (node, key) in &keys {
            let (role, id) = node.member();
            let address = Address::parse(&node.name(), Some(PORT)).map_err(|why| anyhow!(why))?;
            let member = Member::new(role, id, address, key.public());
            members.push(match launch.source_names.get(id - 1) {
                Some(name) if role == Role::Source => member.with_label(name)?,
                _ => member,
            });
        }
        let path = Cluster::FILE_NAME;
        let cluster = Cluster::new(path, launch.settings, Some(operator.public()), members)?;
        let mut text = cluster.to_toml() + &launch.more_config;
        let mut key_list = None;
        if let Some(mut oracle) = Cluster::parse(&text, path)?.oracle().cloned() {
            key_list = Some(std::mem::replace(&mut oracle.keys, KEY_LIST.into()));
            text = cluster.to_toml() + &oracle.to_toml();
        }

        let mut bundles = BTreeMap::new();
        for (node, key) in keys {
            let agent = agents.join(node.name());
            let pack = || {
                let mut bundle = Bundle::new(&agent, &text, &key)?;
                if let Some(path) = &key_list {
                    fs::copy(path, bundle.dir.path().join(KEY_LIST))?;
                }
                bundle.flags.push(format!("--id={}", node.member().1));
                bundle.flags.push(format!("--log-level={log_level}"));
                launch.flags(node).into_iter().try_for_each(|flag| bundle.add(flag))?;
                bundle.flags.extend(inherited_headers(launch, node));
                anyhow::Ok(bundle)
            };
            let failed = || format!("cannot put the files of {node} in {}", agent.display());
            bundles.insert(node, pack().with_context(failed)?);
        }
        Ok(Self { cluster, operator, bundles })
    }

    pub(super) fn flags(&self, node: Node) -> Vec<String> {
        self.bundles[&node].flags.clone()
    }

    /// Moves what the nodes wrote to where their flags asked for it.
    pub(super) fn unpack(self) -> anyhow::Result<()> {
        for (written, wanted) in self.bundles.values().flat_map(|bundle| &bundle.results) {
            let moved = match fs::rename(written, wanted) {
                _ if !written.exists() => Ok(()),
                Err(error) if error.kind() == io::ErrorKind::CrossesDevices => {
                    fs::copy(written, wanted).and_then(|_| fs::remove_file(written))
                }
                moved => moved,
            };
            moved.with_context(|| format!("cannot write {}", wanted.display()))?;
        }
        Ok(())
    }
}

/// The variable that a local peer would inherit, as flags.
fn inherited_headers(launch: &Launch, node: Node) -> Vec<String> {
    let applies = matches!(node, Node::Peer(_)) && launch.peer_flags.get("header").is_none();
    let headers = std::env::var(variable("header")).ok().filter(|_| applies).unwrap_or_default();
    let headers = headers.lines().filter(|line| !line.trim().is_empty());
    headers.map(|header| format!("--header={header}")).collect()
}

impl Bundle {
    fn new(agent: &Path, cluster: &str, key: &SecretKey) -> anyhow::Result<Self> {
        let dir = tempfile::Builder::new().prefix("run-").tempdir_in(agent)?;
        let mut bundle = Self { dir, flags: Vec::new(), results: Vec::new() };
        fs::write(bundle.place("config", Cluster::FILE_NAME), cluster)?;
        key.save(bundle.place("key", "secret.key"))?;
        Ok(bundle)
    }

    /// Points `--flag` at the bundle's file `name`, and gives the launcher's path to it.
    fn place(&mut self, flag: &str, name: &str) -> PathBuf {
        let dir = self.dir.path().file_name().unwrap_or_default().to_string_lossy();
        self.flags.push(format!("--{flag}={dir}/{name}"));
        self.dir.path().join(name)
    }

    fn add(&mut self, word: OsString) -> anyhow::Result<()> {
        let named = |flag: &'static str| {
            let value = word.as_bytes().strip_prefix(format!("--{flag}=").as_bytes())?;
            let path = Path::new(std::ffi::OsStr::from_bytes(value));
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            Some((flag, path.to_owned(), format!("{flag}/{name}")))
        };
        let Some((flag, path, name)) = READ.into_iter().chain(WRITTEN).find_map(named) else {
            self.flags.push(word.into_string().map_err(|word| anyhow!("{word:?} is not UTF-8"))?);
            return Ok(());
        };
        fs::create_dir(self.dir.path().join(flag))?;
        let placed = self.place(flag, &name);
        if READ.contains(&flag) {
            fs::copy(&path, placed).with_context(|| format!("cannot copy {}", path.display()))?;
        } else {
            self.results.push((placed, path));
        }
        Ok(())
    }
}
