//! Runs a cluster as processes on this machine.
//!
//! The launcher binds every listening socket itself and hands it to its child as standard input.
//! So no port is ever raced for, and all children start at once, since a dial waits in the backlog
//! until its target is up. Children are killed and reaped on every way out; if the launcher is
//! itself killed, the system kills them.

mod child;
pub(crate) mod containers;
mod layout;
mod logs;
mod relay;

use std::{
    collections::BTreeMap,
    ffi::{OsStr, OsString},
    net::TcpListener,
    os::fd::OwnedFd,
    path::PathBuf,
    time::Duration,
};

use anyhow::{Context, anyhow, ensure};
use bucketline_net::{PublicKey, SecretKey};
use bucketline_peer::cluster::Member;
use bucketline_protocol::Settings;
use bucketline_source::{Source, SourceOptions, Usage};
use rustix::process::Signal;
use tokio::{
    process::Command,
    sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel},
    time::{Instant, timeout, timeout_at},
};

use self::{
    child::{Child, Output},
    layout::Layout,
    logs::Logs,
    relay::Relays,
};
use crate::{
    common::{
        layers::{VARIABLE_PREFIX, variable},
        member::PARENT_VARIABLE,
        runtime,
    },
    scenario::{self, Action, Backend, Node, Notice, Script, Trace, Tuning},
};

/// How long a child may take to leave, or to give its counts. Only a stuck one needs it.
const GRACE: Duration = Duration::from_secs(10);

/// `--name=value`, which stays one flag whatever the value is.
pub(crate) fn flag(name: &str, value: impl AsRef<OsStr>) -> OsString {
    let mut word = OsString::from(format!("--{name}="));
    word.push(value);
    word
}

/// A cluster to run. The launcher adds identities, sockets and the script's faults to the flags.
pub(crate) struct Launch<'a> {
    pub(crate) settings: Settings,
    pub(crate) script: &'a Script,
    pub(crate) tuning: &'a Tuning,
    /// Each source's own flags. There may be any number of sources.
    pub(crate) sources: Vec<Vec<OsString>>,
    /// What an oracle's messages call the sources. It may be empty.
    pub(crate) source_names: Vec<String>,
    /// Each peer's own flags.
    pub(crate) peers: Vec<Vec<OsString>>,
    /// Tables to add to the cluster file.
    pub(crate) more_config: String,
}

impl Launch<'_> {
    /// Starts the cluster and plays the script. Ctrl-C or SIGTERM makes it an error. No process is
    /// left when it returns. Await it on the main thread.
    pub(crate) async fn run(&self) -> anyhow::Result<Trace> {
        let interrupted = runtime::shutdown_signal()?;
        let started = Instant::now();
        let mut processes = Processes::prepare(self).context("cannot set up the cluster")?;
        let play = async {
            for node in Vec::from_iter(processes.listeners.keys().copied()) {
                processes.start(node)?;
            }
            scenario::play(&mut processes, self.script, self.sources.len(), started).await
        };
        let trace = tokio::select! {
            trace = play => trace,
            () = interrupted => Err(anyhow!("interrupted")),
        };
        processes.children.values().for_each(|child| child.signal(Signal::KILL));
        for child in processes.children.values_mut() {
            child.gone().await;
        }
        let peer_keys = processes.layout.cluster.peers().iter().map(Member::public_key).collect();
        Ok(Trace { peer_keys, ..trace? })
    }

    fn nodes(&self) -> impl Iterator<Item = Node> + use<> {
        (1..=self.sources.len()).map(Node::Source).chain(self.script.peers().map(Node::Peer))
    }

    fn flags(&self, node: Node) -> Vec<OsString> {
        let peer = match node {
            Node::Source(id) => return self.sources[id - 1].clone(),
            Node::Peer(peer) => peer,
        };
        let mut flags = self.peers[peer.index()].clone();
        flags.push("--events".into());
        flags.extend(self.script.faults(peer).iter().map(|fault| flag("fault", fault.to_string())));
        flags.extend(self.tuning.words().map(OsString::from));
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let threads = cores.div_ceil(self.peers.len()).to_string();
        for (name, value) in [("linger", "365d"), ("threads", &threads)] {
            if self.tuning.get(name).is_none() {
                flags.push(flag(name, value));
            }
        }
        flags
    }
}

/// The program for `node`, from beside this one so that their versions match.
fn program(node: Node) -> anyhow::Result<PathBuf> {
    let this = std::env::current_exe().and_then(std::fs::canonicalize)?;
    let program = this.with_file_name(format!("bucketline-{}", node.member().0));
    ensure!(
        program.is_file(),
        "{} is missing; keep the three programs in one directory, as `cargo build` does",
        program.display()
    );
    Ok(program)
}

struct Processes<'a> {
    launch: &'a Launch<'a>,
    layout: Layout,
    relays: Relays,
    /// Kept only until a node's last start, so that the port of a dead node refuses.
    listeners: BTreeMap<Node, TcpListener>,
    children: BTreeMap<Node, Child>,
    outputs: (UnboundedSender<Output>, UnboundedReceiver<Output>),
    logs: Logs,
}

impl<'a> Processes<'a> {
    fn prepare(launch: &'a Launch<'a>) -> anyhow::Result<Self> {
        let (mut listeners, mut addresses) = (BTreeMap::new(), BTreeMap::new());
        for node in launch.nodes() {
            let listener = layout::bind().context("cannot listen on loopback")?;
            addresses.insert(node, listener.local_addr()?);
            listeners.insert(node, listener);
        }
        let (mut relays, cuttable) = (Relays::default(), launch.script.targets(Action::Cut));
        let layout = Layout::new(launch, &addresses, &cuttable, &mut relays)?;
        let (children, outputs, logs) = (BTreeMap::new(), unbounded_channel(), Logs::default());
        Ok(Self { launch, layout, relays, listeners, children, outputs, logs })
    }

    fn start(&mut self, node: Node) -> anyhow::Result<()> {
        let listener = self.listeners.remove(&node).context("it has no socket")?;
        if self.launch.script.targets(Action::Restart).contains(&node) {
            self.listeners.insert(node, listener.try_clone()?);
        }
        let mut command = Command::new(program(node)?);
        command
            .arg("--config")
            .arg(self.layout.config(node))
            .args(["--id", &node.member().1.to_string()])
            .args(["--listen=stdin", "--die-with-parent", "--log-format=json"])
            .arg(flag("log-level", logs::child_level()))
            .args(self.launch.flags(node))
            .stdin(OwnedFd::from(listener));
        // Variables meant for a real member would change the run. Only the one that keeps a secret
        // off the command line is inherited.
        for (name, _) in std::env::vars_os() {
            if name.to_string_lossy().starts_with(VARIABLE_PREFIX) && *name != *variable("header") {
                command.env_remove(name);
            }
        }
        command.env(PARENT_VARIABLE, std::process::id().to_string());
        let child = Child::spawn(node, command, self.outputs.0.clone());
        self.children.insert(node, child.with_context(|| format!("cannot start {node}"))?);
        Ok(())
    }

    fn sort(&mut self, output: Output) -> Option<Notice> {
        match output {
            Output::Notice(notice) => Some(notice),
            Output::Log(node, line) => {
                let matters = match node {
                    Node::Peer(peer) => self.launch.script.awaited().contains(&peer),
                    Node::Source(_) => true,
                };
                self.logs.pass_on(node, &line, matters);
                None
            }
        }
    }
}

impl Backend for Processes<'_> {
    async fn next(&mut self) -> Notice {
        loop {
            let output = self.outputs.1.recv().await.expect("we hold a sender");
            if let Some(notice) = self.sort(output) {
                return notice;
            }
        }
    }

    async fn apply(&mut self, action: Action, node: Node) -> anyhow::Result<()> {
        let child = self.children.get_mut(&node).context("it was never started")?;
        match action {
            Action::Kill | Action::Restart => {
                child.signal(Signal::KILL);
                child.gone().await;
                if action == Action::Restart {
                    self.start(node)?;
                }
            }
            Action::Pause => child.signal(Signal::STOP),
            Action::Resume => child.signal(Signal::CONT),
            Action::Cut | Action::Heal => self.relays.set_cut(node, action == Action::Cut),
        }
        Ok(())
    }

    async fn stop_peers(&mut self) -> Vec<Notice> {
        let is_peer = |node: &Node| matches!(node, Node::Peer(_));
        for (_, child) in self.children.iter().filter(|(node, _)| is_peer(node)) {
            child.signal(Signal::TERM);
            child.signal(Signal::CONT);
        }
        let deadline = Instant::now() + GRACE;
        for (node, child) in self.children.iter_mut().filter(|(node, _)| is_peer(node)) {
            if timeout_at(deadline, child.gone()).await.is_err() {
                tracing::warn!("{node} did not leave when asked, and is killed");
                child.signal(Signal::KILL);
                child.gone().await;
            }
        }
        let mut notices = Vec::new();
        while let Ok(output) = self.outputs.1.try_recv() {
            notices.extend(self.sort(output));
        }
        notices
    }

    async fn counts(&mut self, source: usize) -> anyhow::Result<Vec<Usage>> {
        let Layout { cluster, operator, .. } = &self.layout;
        let source = &cluster.sources()[source - 1];
        ask_counts(&source.address().to_string(), source.public_key(), operator).await
    }
}

/// What the source at `address` has served to each peer.
async fn ask_counts(
    address: &str,
    key: PublicKey,
    operator: &SecretKey,
) -> anyhow::Result<Vec<Usage>> {
    let source = Source::native(address, key, operator, &SourceOptions::default());
    let counts = timeout(GRACE, source.counts(None)).await.context("it does not answer")??;
    Ok(counts.iter().map(|(_, usage)| usage).collect())
}
