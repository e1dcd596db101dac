//! `bucketline station`: a container's first process, which runs one node as a launcher orders.
//!
//! It holds nothing until it is told to start, and leaves with its program when the launcher does.

use std::{fs, path::Path, process::Stdio, time::Duration};

use anyhow::Context;
use bucketline_console::{output, runtime};
use bucketline_source::Usage;
use rustix::process::Signal;
use tokio::{
    net::UnixListener,
    process::Command,
    sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel},
    time::{sleep, timeout},
};

use super::wire::{self, Order, PORT, Reader, Reply, STARTUP, Writer};
use crate::{
    launch::{
        child::{Child, GRACE, Output, program},
        counts::ask_counts,
    },
    scenario::Node,
};

/// Compose's `--exit-code-from` stops everything at the first exit that it sees, which must
/// therefore be the launcher's.
const FAREWELL: Duration = Duration::from_secs(1);

/// Serves a launcher from the current directory, which messages call `dir`. Orders come on
/// standard input if `stdio` is set, and else on a socket there.
pub fn run(dir: &Path, stdio: bool) -> anyhow::Result<()> {
    runtime::block_on(Some(1), async {
        let stopped = runtime::shutdown_signal()?;
        tokio::select! {
            served = serve(dir, stdio) => served,
            () = stopped => Ok(()),
        }
    })
}

async fn serve(dir: &Path, stdio: bool) -> anyhow::Result<()> {
    if stdio {
        let agent = Agent::new(Box::new(tokio::io::stdout()), false);
        return agent.obey(Reader::new(tokio::io::stdin())).await;
    }
    // Left by an agent that was killed. If it cannot be removed, binding says why.
    let _ = fs::remove_file(wire::SOCKET);
    let listener = UnixListener::bind(wire::SOCKET)
        .with_context(|| format!("cannot listen in {}", dir.display()))?;
    let accepted = timeout(STARTUP, listener.accept()).await;
    fs::remove_file(wire::SOCKET)?;
    let (orders, news) = accepted.context("no `run --stations` has called")??.0.into_split();
    let served = Agent::new(Box::new(news), true).obey(Reader::new(orders)).await;
    sleep(FAREWELL).await;
    served
}

struct Agent {
    launcher: Writer,
    /// Whether the program's logs are shown here, where `compose up` prints them, or passed on.
    shows_logs: bool,
    child: Option<Child>,
    outputs: (UnboundedSender<Output>, UnboundedReceiver<Output>),
}

impl Agent {
    fn new(launcher: Writer, shows_logs: bool) -> Self {
        Self { launcher, shows_logs, child: None, outputs: unbounded_channel() }
    }

    async fn obey(mut self, mut orders: Reader) -> anyhow::Result<()> {
        self.tell(Reply::Ready(wire::greeting())).await;
        loop {
            tokio::select! {
                Some(output) = self.outputs.1.recv() => self.pass_on(output).await,
                order = orders.next() => match order.context("cannot read the launcher's order")? {
                    Some(Order::Start { node, flags }) => self.start(node, &flags)?,
                    Some(Order::Stop) => self.stop().await,
                    Some(Order::Count { source_key, operator_key }) => {
                        let counts = count(&source_key, &operator_key).await;
                        self.tell(Reply::Counts(counts.map_err(|why| format!("{why:#}")))).await;
                    }
                    None => return Ok(()),
                },
            }
        }
    }

    fn start(&mut self, node: Node, flags: &[String]) -> anyhow::Result<()> {
        let mut command = Command::new(program(node)?);
        command.args(flags).args(["--die-with-parent", "--log-format=json"]).stdin(Stdio::null());
        let child = Child::spawn(node, command, self.outputs.0.clone());
        self.child = Some(child.with_context(|| format!("cannot start {node}"))?);
        Ok(())
    }

    async fn stop(&mut self) {
        if let Some(mut child) = self.child.take() {
            child.signal(Signal::TERM);
            if timeout(GRACE, child.gone()).await.is_err() {
                child.signal(Signal::KILL);
                child.gone().await;
            }
        }
        while let Ok(output) = self.outputs.1.try_recv() {
            self.pass_on(output).await;
        }
        self.tell(Reply::Stopped).await;
    }

    async fn pass_on(&mut self, output: Output) {
        match output {
            Output::Log(_, line) if self.shows_logs => output::note(line),
            output => self.tell(Reply::Output(output)).await,
        }
    }

    async fn tell(&mut self, news: Reply) {
        // If the launcher is gone, the end of its orders says so next.
        let _ = wire::send(&mut self.launcher, &news).await;
    }
}

/// Asks over loopback, which works even while the container is cut off.
async fn count(source_key: &str, operator_key: &str) -> anyhow::Result<Vec<Usage>> {
    ask_counts(&format!("127.0.0.1:{PORT}"), source_key.parse()?, &operator_key.parse()?).await
}
