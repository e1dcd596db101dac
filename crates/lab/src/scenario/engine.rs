//! Plays a [`Script`] on a running cluster, and keeps the [`Trace`].
//!
//! The engine knows nothing of processes or containers: it hears [`Notice`]s from a [`Backend`] and
//! asks it to act. Events happen in the script's order. The run ends as soon as every awaited peer
//! has ended, and nothing in it waits for a fixed time but an event that asks to.

use std::{collections::BTreeSet, time::Duration};

use anyhow::Context;
use bucketline_console::{exit::usage, logging, output::list, units};
use bucketline_node::Event;
use bucketline_protocol::PeerId;
use bucketline_source::Usage;
use tokio::time::{Instant, sleep_until};

use super::{Action, Ending, History, Mark, Node, Script, Step, Trace, Trigger};

/// How a node's process ended.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) enum Exit {
    Success,
    /// By SIGKILL.
    Killed,
    /// It refused its flags or files, for this reason.
    BadSettings(String),
    Failure(String),
}

/// Reply from a cluster.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub(crate) enum Notice {
    /// A line of `bucketline-peer --events`.
    Said(PeerId, Event),
    /// An end that the backend did not itself bring about.
    Exited(Node, Exit),
}

/// A way to control a cluster that has been started.
pub(crate) trait Backend {
    /// The next news, in order for each node. It must be cancel safe.
    async fn next(&mut self) -> Notice;

    /// Does `action` to `node`. A node that has already exited can only be restarted.
    async fn apply(&mut self, action: Action, node: Node) -> anyhow::Result<()>;

    /// Asks every peer to leave, waits until all are gone, and gives the news not yet heard.
    async fn stop_peers(&mut self) -> Vec<Notice>;

    /// What a source has served to each peer since its last start.
    async fn counts(&mut self, source: usize) -> anyhow::Result<Vec<Usage>>;
}

/// Plays `script` on a cluster with this many `sources`, whose launch began at `started`.
pub(crate) async fn play(
    backend: &mut impl Backend,
    script: &Script,
    sources: usize,
    started: Instant,
) -> anyhow::Result<Trace> {
    let nodes = (1..=sources).map(Node::Source).chain(script.peers().map(Node::Peer));
    let trace = Trace {
        nodes: nodes.map(|node| (node, History::default())).collect(),
        drawn: script.peers().map(|_| Usage::default()).collect(),
        fully_counted: sources > 0,
        ..Trace::default()
    };
    let awaited = script.awaited();
    let mut engine = Engine { backend, script, started, awaited, sources, furthest: 0.0, trace };
    engine.run().await?;
    engine.wind_up().await?;
    Ok(engine.trace)
}

struct Engine<'a, B> {
    backend: &'a mut B,
    script: &'a Script,
    started: Instant,
    awaited: BTreeSet<PeerId>,
    sources: usize,
    /// The greatest percentage of the data that a peer which does not lie has held.
    furthest: f64,
    trace: Trace,
}

impl<B: Backend> Engine<'_, B> {
    async fn run(&mut self) -> anyhow::Result<()> {
        let bar = logging::progress_bar();
        bar.enable_steady_tick(Duration::from_millis(100));
        let deadline = self.script.timeout.map(|timeout| self.started + timeout);
        let mut steps = self.script.steps();
        let mut last_step = self.started;
        loop {
            let due = steps.first().and_then(|step| match step.trigger {
                Trigger::Time(time) => Some(self.started + time),
                Trigger::After(time) => Some(last_step + time),
                Trigger::Progress(percent) => (self.furthest >= percent).then_some(self.started),
            });
            if due.is_some_and(|due| due <= Instant::now()) {
                self.perform(&steps[0]).await?;
                (steps, last_step) = (&steps[1..], Instant::now());
                continue;
            }
            if deadline.is_some_and(|deadline| deadline <= Instant::now()) {
                self.time_out();
            }
            if self.unfinished(steps).next().is_none() || self.trace.broken_off.is_some() {
                break;
            }
            if !bar.is_hidden() {
                self.show(&bar, steps);
            }
            let alarm = due.into_iter().chain(deadline).min();
            tokio::select! {
                notice = self.backend.next() => self.hear(notice)?,
                () = sleep_until(alarm.unwrap_or(self.started)), if alarm.is_some() => {}
            }
        }
        self.trace.elapsed = self.started.elapsed();
        self.trace.missed = steps.to_vec();
        Ok(())
    }

    /// The awaited peers that are still at work, or will be again in one of the `coming` events.
    fn unfinished(&self, coming: &[Step]) -> impl Iterator<Item = PeerId> {
        self.awaited.iter().copied().filter(move |&peer| {
            let history = self.trace.peer(peer);
            let restarts = |step: &Step| {
                step.action == Action::Restart && step.nodes.contains(&Node::Peer(peer))
            };
            match (&history.ending, history.condition.killed) {
                (None, false) => true,
                (Some((_, Ending::Finished)), false) => false,
                _ => coming.iter().any(restarts),
            }
        })
    }

    fn time_out(&mut self) {
        let timeout = units::duration(self.script.timeout.unwrap_or_default());
        if self.unfinished(&[]).next().is_some() {
            let late = list(self.unfinished(&[]).map(Node::Peer));
            self.trace.broken_off = Some(format!("timed out after {timeout}, waiting for {late}"));
        } else {
            self.trace.broken_off = Some(format!("timed out after {timeout}"));
        }
    }

    fn show(&self, bar: &indicatif::ProgressBar, coming: &[Step]) {
        let working: Vec<_> = self.unfinished(coming).map(|peer| self.trace.peer(peer)).collect();
        let Some(last) = working.iter().min_by_key(|history| history.known_bits) else { return };
        let done = self.awaited.len() - working.len();
        let mut message = format!("{done} of {} peers done", self.awaited.len());
        let slowest = last.throughput.describe(&last.waiting_for);
        if !slowest.is_empty() {
            message += &format!("; the slowest: {slowest}");
        }
        if self.trace.bits > 0 {
            bar.set_length(self.trace.bits.div_ceil(8));
        }
        bar.set_position(last.known_bits / 8);
        bar.set_message(message);
    }

    async fn perform(&mut self, step: &Step) -> anyhow::Result<()> {
        tracing::info!("{step}");
        for &node in &step.nodes {
            if let (Node::Source(source), Action::Kill | Action::Restart) = (node, step.action) {
                self.count(source).await?;
                self.trace.fully_counted = false;
            }
            let failed = || format!("cannot {} {node}", step.action.name());
            self.backend.apply(step.action, node).await.with_context(failed)?;
            let history = self.mark(node, Mark::Suffered(step.action));
            history.condition = history.condition.after(step.action).unwrap_or(history.condition);
            if step.action == Action::Restart {
                history.ending = None;
            }
        }
        Ok(())
    }

    /// Adds a source's counts to the trace. Call it once for each start, at the end.
    async fn count(&mut self, source: usize) -> anyhow::Result<()> {
        let node = Node::Source(source);
        let History { condition, ending, .. } = &self.trace.nodes[&node];
        if condition.killed || ending.is_some() {
            self.trace.fully_counted = false;
            return Ok(());
        }
        if condition.paused {
            self.backend.apply(Action::Resume, node).await?;
        }
        match self.backend.counts(source).await {
            Ok(counts) => {
                let served = &mut self.history(node).served_bits;
                served.resize(counts.len(), 0);
                served.iter_mut().zip(&counts).for_each(|(total, drawn)| *total += drawn.bits);
                for (total, drawn) in self.trace.drawn.iter_mut().zip(counts) {
                    total.bits += drawn.bits;
                    total.requests += drawn.requests;
                }
            }
            Err(error) => {
                tracing::warn!("{node} did not give its counts: {error:#}");
                self.trace.fully_counted = false;
            }
        }
        Ok(())
    }

    fn history(&mut self, node: Node) -> &mut History {
        self.trace.nodes.entry(node).or_default()
    }

    fn mark(&mut self, node: Node, mark: Mark) -> &mut History {
        let now = self.started.elapsed();
        let history = self.history(node);
        history.marks.push((now, mark));
        history
    }

    /// Only the first ending counts: a peer that has its file keeps it, however it then exits.
    fn end(&mut self, node: Node, ending: Ending) {
        if self.history(node).ending.is_none() {
            let now = self.started.elapsed();
            let history = self.mark(node, Mark::Ended(ending.clone()));
            history.ending = Some((now, ending));
        }
    }

    fn hear(&mut self, notice: Notice) -> anyhow::Result<()> {
        let (node, exit) = match notice {
            Notice::Said(peer, event) => {
                self.note(peer, event);
                return Ok(());
            }
            Notice::Exited(node, exit) => (node, exit),
        };
        let ending = match exit {
            Exit::BadSettings(reason) => return Err(usage(format!("{node}: {reason}"))),
            Exit::Success => Ending::Finished,
            Exit::Killed => Ending::Crashed,
            Exit::Failure(reason) => Ending::Failed(reason),
        };
        match (node, &ending) {
            // With several sources, losing one is for the peers to cope with.
            (Node::Source(_), _) if self.sources > 1 => tracing::warn!("{node} has ended"),
            (Node::Source(_), Ending::Failed(reason)) => {
                self.trace.broken_off = Some(format!("the source failed: {reason}"));
            }
            (Node::Source(_), _) => {
                self.trace.broken_off = Some("the source was stopped from outside".into());
            }
            (Node::Peer(peer), Ending::Crashed) if self.script.faults(peer).is_empty() => {
                tracing::warn!("{node} was killed from outside, or by the system for memory");
            }
            _ => {}
        }
        self.end(node, ending);
        Ok(())
    }

    fn note(&mut self, peer: PeerId, event: Event) {
        let node = Node::Peer(peer);
        let mark = match event {
            Event::Phase { phase, .. } => Mark::Phase(phase),
            Event::Convicted(conviction) => Mark::Convicted(conviction),
            Event::Dropped { peer, reason, .. } => Mark::Dropped(peer, reason),
            Event::Rung { rung, .. } => Mark::Rung(rung),
            Event::Repaired { peer, .. } => Mark::Repaired(peer),
            Event::GaveUp => Mark::GaveUp,
            Event::Progress { known_bits, bits, waiting_for, .. } => {
                self.history(node).waiting_for = waiting_for;
                return self.advance(peer, known_bits, bits);
            }
            Event::Throughput(throughput) => {
                self.history(node).throughput = throughput;
                return;
            }
            Event::Finished(report) => {
                if report.ok {
                    self.advance(peer, report.bits, report.bits);
                    self.end(node, Ending::Finished);
                } else {
                    self.end(node, Ending::Failed(report.error.clone().unwrap_or_default()));
                }
                self.history(node).report = Some(*report);
                return;
            }
            Event::Left(report) => {
                self.history(node).left = true;
                self.history(node).report = Some(*report);
                return;
            }
            _ => return,
        };
        self.mark(node, mark);
    }

    fn advance(&mut self, peer: PeerId, known_bits: u64, bits: u64) {
        self.history(Node::Peer(peer)).known_bits = known_bits;
        if !self.script.lies(peer) {
            let part = if known_bits == bits { 1.0 } else { known_bits as f64 / bits as f64 };
            self.furthest = self.furthest.max(100.0 * part);
            self.trace.bits = bits;
        }
    }

    /// Stops the peers before the sources are asked, so that the counts are final.
    async fn wind_up(&mut self) -> anyhow::Result<()> {
        for notice in self.backend.stop_peers().await {
            match notice {
                // Being stopped is no failure of the peer's.
                Notice::Said(peer, Event::Finished(report)) if !report.ok => {
                    self.note(peer, Event::Left(report));
                }
                notice => self.hear(notice)?,
            }
        }
        for source in 1..=self.sources {
            self.count(source).await?;
        }
        Ok(())
    }
}
