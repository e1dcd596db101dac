//! The flags that a peer and a source have in common, and the start-up that follows from them.

use std::{
    io,
    net::{SocketAddr, TcpListener},
    os::fd::AsFd,
    path::PathBuf,
    str::FromStr,
};

use anyhow::Context;
use bucketline_console::{exit::OrUsage, logging::LogArgs, runtime, variables::PARENT_VARIABLE};
use bucketline_net::SecretKey;
use bucketline_node::cluster::{Cluster, Member};
use rustix::process::{Pid, getppid};

use crate::status_server::StatusServer;

/// What `--help` says about the other places that flags come from.
pub(crate) const LAYERS_HELP: &str = "\
A flag that is not given is taken from its variable (--log-level from BUCKETLINE_LOG_LEVEL), then
from this member's entry in the cluster file, then from the file's defaults.

Exit status: 0 on success, 1 on a failed run, 2 on bad usage or settings.";

/// Where a listening socket comes from.
#[derive(Clone, Copy, Debug)]
enum Listen {
    Bind(SocketAddr),
    /// It is inherited, as from inetd or systemd's `StandardInput=socket`.
    Stdin,
}

impl FromStr for Listen {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.trim() {
            "stdin" => Ok(Self::Stdin),
            address => address.parse().map(Self::Bind).map_err(|_| {
                "expected an IP address and a port, such as 0.0.0.0:7001 or [::]:7001, or stdin"
            }),
        }
    }
}

/// The flags of any member's process. Parse them with [`crate::flag_layers::parse`].
#[derive(Clone, Debug, clap::Args)]
pub(crate) struct MemberArgs {
    /// The cluster file
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// This member's secret key [default: keys/NAME.key or NAME.key, beside the cluster file]
    #[arg(long, value_name = "FILE")]
    pub(crate) key: Option<PathBuf>,
    /// The IP:PORT to listen on, or `stdin` for a listening socket passed as standard input
    /// [default: the port of this member's address]
    #[arg(long, value_name = "ADDR")]
    listen: Option<Listen>,
    #[command(flatten)]
    pub(crate) process: ProcessArgs,
    /// Be killed when the parent process ends
    #[arg(long, hide = true)]
    die_with_parent: bool,
    #[command(flatten)]
    log: LogArgs,
}

impl MemberArgs {
    /// Sets up logging and the runtime, and runs `main`. Call it on the main thread.
    pub(crate) fn run<T>(
        &self,
        main: impl Future<Output = anyhow::Result<T>>,
    ) -> anyhow::Result<T> {
        self.log.init();
        if self.die_with_parent {
            die_with_parent()?;
        }
        self.process.run(main)
    }

    /// The secret key of `member`, checked against the cluster file.
    pub(crate) fn secret_key(
        &self,
        cluster: &Cluster,
        member: &Member,
    ) -> anyhow::Result<SecretKey> {
        let path = self.key.clone().unwrap_or_else(|| cluster.key_path(&member.name()));
        Ok(member.load_key(&path)?)
    }

    /// The listening socket of `member`. Call it within the runtime.
    pub(crate) fn listener(&self, member: &Member) -> anyhow::Result<tokio::net::TcpListener> {
        let listener = match self.listen {
            None => member.bind(None)?,
            Some(Listen::Bind(address)) => member.bind(Some(address))?,
            Some(Listen::Stdin) => inherited_listener()
                .context("--listen stdin needs a listening TCP socket as standard input")
                .or_usage()?,
        };
        listener.set_nonblocking(true)?;
        Ok(tokio::net::TcpListener::from_std(listener)?)
    }
}

/// The flags of a member's process that need no cluster file.
#[derive(Clone, Debug, clap::Args)]
pub(crate) struct ProcessArgs {
    /// The IP:PORT on which to serve /healthz, /readyz, /status and /metrics [default: none]
    #[arg(long, value_name = "ADDR", help_heading = "Process")]
    status_addr: Option<SocketAddr>,
    /// How many threads do the work [default: one a core]
    #[arg(long, value_name = "N", help_heading = "Process")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
}

impl ProcessArgs {
    /// Sets up the runtime, and runs `main`.
    pub(crate) fn run<T>(
        &self,
        main: impl Future<Output = anyhow::Result<T>>,
    ) -> anyhow::Result<T> {
        runtime::block_on(self.threads, main)
    }

    /// The status port, if one was asked for.
    pub(crate) async fn status_server(&self) -> anyhow::Result<Option<StatusServer>> {
        let Some(address) = self.status_addr else { return Ok(None) };
        StatusServer::bind(address).await.map(Some)
    }
}

fn inherited_listener() -> io::Result<TcpListener> {
    let listener = TcpListener::from(io::stdin().as_fd().try_clone_to_owned()?);
    listener.local_addr()?;
    Ok(listener)
}

fn die_with_parent() -> anyhow::Result<()> {
    let named = std::env::var(PARENT_VARIABLE).ok().and_then(|pid| pid.parse::<u32>().ok());
    let parent = named.and_then(|pid| Pid::from_raw(pid.try_into().ok()?)).or_else(getppid);
    #[cfg(target_os = "linux")]
    rustix::process::set_parent_process_death_signal(Some(rustix::process::Signal::KILL))?;
    #[cfg(not(target_os = "linux"))]
    std::thread::spawn(move || {
        while getppid() == parent {
            std::thread::sleep(std::time::Duration::from_millis(200));
        }
        std::process::exit(1)
    });
    anyhow::ensure!(getppid() == parent, "the parent process has ended");
    Ok(())
}
