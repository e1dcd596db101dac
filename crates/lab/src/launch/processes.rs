//! Runs a cluster as processes on this machine.
//!
//! The launcher binds every listening socket itself and hands it to its child as standard input.
//! So no port is ever raced for, and all children start at once, since a dial waits in the backlog
//! until its target is up. Children are killed and reaped on every way out; if the launcher is
//! itself killed, the system kills them.

use std::{collections::BTreeMap, net::TcpListener, os::fd::OwnedFd};

use anyhow::{Context, anyhow};
use bucketline_console::{
    runtime,
    variables::{PARENT_VARIABLE, VARIABLE_PREFIX, variable},
};
use bucketline_node::cluster::Member;
use bucketline_source::Usage;
use rustix::process::Signal;
use tokio::{
    process::Command,
    sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel},
    time::{Instant, timeout_at},
};

use super::{
    child::{Child, GRACE, Output, program},
    counts::ask_counts,
    layout::Layout,
    logs::{self, Logs},
    plan::{Launch, flag},
    relay::{self, Relays},
};
use crate::scenario::{self, Action, Backend, Node, Notice, Trace};

/// Starts the cluster and plays the script. Ctrl-C or SIGTERM makes it an error. No process is
/// left when it returns. Await it on the main thread.
pub(super) async fn run(launch: &Launch<'_>) -> anyhow::Result<Trace> {
    let interrupted = runtime::shutdown_signal()?;
    let started = Instant::now();
    let mut processes = Processes::prepare(launch).context("cannot set up the cluster")?;
    let play = async {
        for node in Vec::from_iter(processes.listeners.keys().copied()) {
            processes.start(node)?;
        }
        scenario::play(&mut processes, launch.script, launch.sources.len(), started).await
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
            let listener = relay::bind().context("cannot listen on loopback")?;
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
