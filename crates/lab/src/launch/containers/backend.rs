//! The launcher's end of every agent, as a [`Backend`].

use std::{
    collections::{BTreeMap, VecDeque},
    path::Path,
    time::Duration,
};

use anyhow::{Context, anyhow, bail, ensure};
use bucketline_node::{Event, cluster::Member};
use bucketline_source::Usage;
use tokio::{
    net::UnixStream,
    sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel},
    time::{Instant, sleep, timeout},
};

use super::{
    bundles::Bundles,
    project::Project,
    wire::{self, Order, Reader, Reply, STARTUP, Writer},
};
use crate::{
    launch::{
        child::{GRACE, Output},
        logs::Logs,
        plan::Launch,
    },
    scenario::{self, Action, Backend, Exit, Node, Notice, Trace},
};

/// How the agents are reached.
#[derive(Clone, Copy)]
pub(super) enum Reach<'a> {
    /// By starting their containers.
    Project(&'a Project),
    /// By a socket in each one's directory under this one.
    Sockets(&'a Path),
}

struct Agent {
    orders: Writer,
    greeting: Option<String>,
    paused: bool,
    /// Whether we are killing it, so that its end is no news.
    doomed: bool,
    stopped: bool,
    counts: Option<Result<Vec<Usage>, String>>,
}

/// What an agent said, or none when it is gone.
type Heard = (Node, Option<Reply>);

pub(super) struct Containers<'a> {
    launch: &'a Launch<'a>,
    bundles: &'a Bundles,
    reach: Reach<'a>,
    /// Those that are up.
    agents: BTreeMap<Node, Agent>,
    inbox: (UnboundedSender<Heard>, UnboundedReceiver<Heard>),
    notices: VecDeque<Notice>,
    logs: Logs,
}

impl<'a> Containers<'a> {
    pub(super) fn new(launch: &'a Launch<'a>, bundles: &'a Bundles, reach: Reach<'a>) -> Self {
        let (agents, notices, logs) = (BTreeMap::new(), VecDeque::new(), Logs::default());
        Self { launch, bundles, reach, agents, inbox: unbounded_channel(), notices, logs }
    }

    /// Starts all nodes together once every agent is up, and plays the script.
    pub(super) async fn play(&mut self) -> anyhow::Result<Trace> {
        let nodes: Vec<_> = self.launch.nodes().collect();
        for &node in &nodes {
            self.connect(node).await?;
        }
        for &node in &nodes {
            self.await_greeting(node).await?;
        }
        let started = Instant::now();
        for &node in &nodes {
            self.order(node, Order::Start { node, flags: self.bundles.flags(node) }).await;
        }
        let trace = scenario::play(self, self.launch.script, self.launch.sources.len(), started);
        let trace = trace.await?;
        let peer_keys = self.bundles.cluster.peers().iter().map(Member::public_key).collect();
        Ok(Trace { peer_keys, ..trace })
    }

    /// Keeps every connection until this process ends, so that no agent ends before it.
    pub(super) fn hold_until_exit(self) {
        std::mem::forget(self.agents);
    }

    async fn connect(&mut self, node: Node) -> anyhow::Result<()> {
        let (mut news, orders, client): (_, Writer, _) = match self.reach {
            Reach::Project(project) => {
                let mut client = project.start(node)?;
                let pipes = client.stdout.take().zip(client.stdin.take()).expect("they are piped");
                (Reader::new(pipes.0), Box::new(pipes.1), Some(client))
            }
            Reach::Sockets(dir) => {
                let (news, orders) = dial(&dir.join(node.name())).await?.into_split();
                (Reader::new(news), Box::new(orders), None)
            }
        };
        let inbox = self.inbox.0.clone();
        tokio::spawn(async move {
            loop {
                match news.next().await {
                    Ok(Some(news)) => drop(inbox.send((node, Some(news)))),
                    Ok(None) => break,
                    Err(error) => break tracing::warn!("{node}'s agent is unreadable: {error}"),
                }
            }
            drop((client, inbox.send((node, None))));
        });
        let (paused, doomed, stopped) = (false, false, false);
        let agent = Agent { orders, greeting: None, paused, doomed, stopped, counts: None };
        self.agents.insert(node, agent);
        Ok(())
    }

    async fn await_greeting(&mut self, node: Node) -> anyhow::Result<()> {
        let agent = self.until(node, STARTUP, |agent| agent.greeting.is_some()).await?;
        let theirs = agent.and_then(|agent| agent.greeting.clone()).with_context(|| {
            format!("the container of {node} ended as it began; is the image Bucketline's?")
        })?;
        let ours = wire::greeting();
        ensure!(theirs == ours, "the image has {theirs}, and this is {ours}; build it again");
        Ok(())
    }

    async fn order(&mut self, node: Node, order: Order) {
        if let Some(agent) = self.agents.get_mut(&node) {
            // If it is gone, the end of its news says so.
            let _ = wire::send(&mut agent.orders, &order).await;
        }
    }

    /// Takes in one piece of news. Cancel safe.
    async fn hear(&mut self) {
        let (node, news) = self.inbox.1.recv().await.expect("we hold a sender");
        let Some(agent) = self.agents.get_mut(&node) else { return };
        match news {
            Some(Reply::Ready(greeting)) => agent.greeting = Some(greeting),
            Some(Reply::Stopped) => agent.stopped = true,
            Some(Reply::Counts(counts)) => agent.counts = Some(counts),
            Some(Reply::Output(Output::Notice(notice))) => self.notices.push_back(notice),
            Some(Reply::Output(Output::Log(_, line))) => {
                let matters = !matches!(node, Node::Peer(peer) if self.launch.script.lies(peer));
                self.logs.pass_on(node, &line, matters);
            }
            None => {
                if !agent.doomed {
                    self.notices.push_back(Notice::Exited(node, Exit::Killed));
                }
                self.agents.remove(&node);
            }
        }
    }

    /// Takes in news until an agent is `done`, and gives it, or until it is gone.
    async fn until(
        &mut self,
        node: Node,
        limit: Duration,
        done: fn(&Agent) -> bool,
    ) -> anyhow::Result<Option<&mut Agent>> {
        let wait = async {
            while self.agents.get(&node).is_some_and(|agent| !done(agent)) {
                self.hear().await;
            }
        };
        timeout(limit, wait).await.map_err(|_| anyhow!("the container of {node} is stuck"))?;
        Ok(self.agents.get_mut(&node))
    }

    async fn set_paused(&mut self, project: &Project, node: Node, to: bool) -> anyhow::Result<()> {
        if let Some(agent) = self.agents.get_mut(&node).filter(|agent| agent.paused != to) {
            project.command(if to { "pause" } else { "unpause" }, node).await?;
            agent.paused = to;
        }
        Ok(())
    }

    async fn kill(&mut self, project: &Project, node: Node) -> anyhow::Result<()> {
        if let Some(agent) = self.agents.get_mut(&node) {
            agent.doomed = true;
            project.command("kill", node).await?;
            self.until(node, STARTUP, |_| false).await?;
        }
        Ok(())
    }
}

/// Waits for the agent that has the directory `dir`.
async fn dial(dir: &Path) -> anyhow::Result<UnixStream> {
    let deadline = Instant::now() + STARTUP;
    loop {
        match UnixStream::connect(dir.join(wire::SOCKET)).await {
            Ok(stream) => return Ok(stream),
            Err(_) if Instant::now() < deadline => sleep(Duration::from_millis(50)).await,
            Err(error) => bail!("no agent answers in {}: {error}", dir.display()),
        }
    }
}

impl Backend for Containers<'_> {
    async fn next(&mut self) -> Notice {
        loop {
            if let Some(notice) = self.notices.pop_front() {
                return notice;
            }
            self.hear().await;
        }
    }

    async fn apply(&mut self, action: Action, node: Node) -> anyhow::Result<()> {
        let Reach::Project(project) = self.reach else { bail!("that needs --compose") };
        match action {
            Action::Kill => self.kill(project, node).await,
            Action::Restart => {
                self.kill(project, node).await?;
                // The engine must not take the end of the last start for the end of this one.
                self.notices.retain(|notice| match notice {
                    Notice::Said(peer, Event::Finished(_)) => Node::Peer(*peer) != node,
                    Notice::Said(..) => true,
                    Notice::Exited(ended, _) => *ended != node,
                });
                self.connect(node).await?;
                self.await_greeting(node).await?;
                self.order(node, Order::Start { node, flags: self.bundles.flags(node) }).await;
                Ok(())
            }
            Action::Pause | Action::Resume => {
                self.set_paused(project, node, action == Action::Pause).await
            }
            Action::Cut | Action::Heal => project.set_cut(node, action == Action::Cut).await,
        }
    }

    async fn stop_peers(&mut self) -> Vec<Notice> {
        let peers: Vec<_> = self.launch.script.peers().map(Node::Peer).collect();
        for &node in &peers {
            // Ordered first, so that a paused peer gets no further when it is woken.
            self.order(node, Order::Stop).await;
        }
        for &node in &peers {
            let stop = async {
                if let Reach::Project(project) = self.reach {
                    self.set_paused(project, node, false).await?;
                }
                self.until(node, 2 * GRACE, |agent| agent.stopped).await.map(drop)
            };
            if let Err(error) = stop.await {
                tracing::warn!("{node} did not leave when asked: {error:#}");
            }
        }
        self.notices.drain(..).collect()
    }

    async fn counts(&mut self, source: usize) -> anyhow::Result<Vec<Usage>> {
        let node = Node::Source(source);
        if let Reach::Project(project) = self.reach {
            self.set_paused(project, node, false).await?;
        }
        let source_key = self.bundles.cluster.sources()[source - 1].public_key().to_string();
        let operator_key = self.bundles.operator.to_secret_text();
        self.order(node, Order::Count { source_key, operator_key }).await;
        let agent = self.until(node, 2 * GRACE, |agent| agent.counts.is_some()).await?;
        let counts = agent.and_then(|agent| agent.counts.take());
        counts.context("its container has ended")?.map_err(|why| anyhow!(why))
    }
}
