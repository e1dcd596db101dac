//! One child process, owned by a task that reads its output and signals it.
//!
//! Only that task reaps the child, so a signal can never reach a process that reused its id.

use std::{
    io,
    os::unix::process::ExitStatusExt,
    path::PathBuf,
    process::{ExitStatus, Stdio},
    time::Duration,
};

use anyhow::ensure;
use bucketline_console::exit::USAGE;
use rustix::process::{Pid, Signal, kill_process};
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::Command,
    sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel},
    task::JoinHandle,
};

use super::logs::Line;
use crate::scenario::{Exit, Node, Notice};

/// How long a child may take to leave, or to give its counts. Only a stuck one needs it.
pub(super) const GRACE: Duration = Duration::from_secs(10);

/// The program for `node`, from beside this one so that their versions match.
pub(super) fn program(node: Node) -> anyhow::Result<PathBuf> {
    let this = std::env::current_exe().and_then(std::fs::canonicalize)?;
    let program = this.with_file_name(format!("bucketline-{}", node.member().0));
    ensure!(
        program.is_file(),
        "{} is missing; keep the three programs in one directory, as `cargo build` does",
        program.display()
    );
    Ok(program)
}

/// What comes from a child.
#[derive(Debug, serde::Serialize, serde::Deserialize)]
pub(super) enum Output {
    Notice(Notice),
    Log(Node, Line),
}

/// A child that is running, or was. Dropping it kills the process.
#[derive(Debug)]
pub(super) struct Child {
    signals: UnboundedSender<Signal>,
    task: Option<JoinHandle<()>>,
}

impl Child {
    /// Call it on the main thread: a child is killed when the thread that started it ends.
    pub(super) fn spawn(
        node: Node,
        mut command: Command,
        outputs: UnboundedSender<Output>,
    ) -> io::Result<Self> {
        // In a group of its own, it does not hear the terminal's Ctrl-C.
        command.stdout(Stdio::piped()).stderr(Stdio::piped()).process_group(0).kill_on_drop(true);
        let process = command.spawn()?;
        let (signals, inbox) = unbounded_channel();
        Ok(Self { signals, task: Some(tokio::spawn(attend(node, process, inbox, outputs))) })
    }

    /// Does nothing to a child that has exited.
    pub(super) fn signal(&self, signal: Signal) {
        let _ = self.signals.send(signal);
    }

    /// Waits until it is reaped and all its output is passed on. Cancel safe.
    pub(super) async fn gone(&mut self) {
        if let Some(task) = &mut self.task {
            task.await.expect("the task neither panics nor is aborted");
            self.task = None;
        }
    }
}

async fn attend(
    node: Node,
    mut process: tokio::process::Child,
    mut signals: UnboundedReceiver<Signal>,
    outputs: UnboundedSender<Output>,
) {
    let pid = process.id().and_then(|id| Pid::from_raw(id.try_into().ok()?));
    let pid = pid.expect("a child that is not reaped has an id");
    let mut stdout = BufReader::new(process.stdout.take().expect("it is piped")).split(b'\n');
    let mut stderr = BufReader::new(process.stderr.take().expect("it is piped")).split(b'\n');
    let (mut stdout_open, mut stderr_open) = (true, true);
    let (mut sent, mut reason) = (Vec::new(), String::new());
    // The receiver is gone only when nobody cares any more.
    let pass_on = |output| drop(outputs.send(output));
    let status = loop {
        tokio::select! {
            signal = signals.recv() => {
                let Some(signal) = signal else { return };
                sent.push(signal);
                // It fails only for a child that has exited.
                let _ = kill_process(pid, signal);
            }
            line = stdout.next_segment(), if stdout_open => match (line, node) {
                (Ok(Some(line)), Node::Peer(peer)) => match serde_json::from_slice(&line) {
                    Ok(event) => pass_on(Output::Notice(Notice::Said(peer, event))),
                    Err(error) => tracing::debug!("{node} printed no event: {error}"),
                },
                (Ok(Some(_)), Node::Source(_)) => {}
                _ => stdout_open = false,
            },
            line = stderr.next_segment(), if stderr_open => match line {
                Ok(Some(line)) => {
                    let line = Line::parse(&String::from_utf8_lossy(&line));
                    line.explain(&mut reason);
                    pass_on(Output::Log(node, line));
                }
                _ => stderr_open = false,
            },
            status = process.wait(), if !stdout_open && !stderr_open => break status,
        }
    };
    let exit = status.map_or_else(|error| Exit::Failure(error.to_string()), |s| exit(s, reason));
    let asked_for = match exit {
        Exit::Killed => sent.contains(&Signal::KILL),
        Exit::BadSettings(_) => false,
        _ => sent.contains(&Signal::TERM),
    };
    if !asked_for {
        pass_on(Output::Notice(Notice::Exited(node, exit)));
    }
}

fn exit(status: ExitStatus, reason: String) -> Exit {
    match status.code() {
        Some(0) => Exit::Success,
        Some(code) if code == i32::from(USAGE) => Exit::BadSettings(reason),
        None if status.signal() == Some(Signal::KILL.as_raw()) => Exit::Killed,
        _ if reason.is_empty() => Exit::Failure(format!("it ended with {status}")),
        _ => Exit::Failure(reason),
    }
}
