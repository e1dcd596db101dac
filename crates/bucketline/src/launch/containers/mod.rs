//! Runs a cluster with each node in a container of its own.
//!
//! A container's first process is a [`station`], which starts the node's program on the launcher's
//! order and passes back what it says. So all nodes start together, however slowly containers do,
//! and an image needs no shell. A station shares one directory with the launcher, and sees no
//! other node's key or output.
//!
//! With `--compose` the launcher makes the containers, talks over their standard input and output,
//! and can play events on them. With `--stations` it is itself a service in a Compose file, has no
//! access to the engine, and talks over a socket in each station's volume.

mod fleet;
mod kits;
mod project;
pub(crate) mod station;
mod wire;

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::anyhow;

use self::{
    fleet::{Fleet, Reach},
    kits::Kits,
    project::Project,
};
use super::{Launch, logs};
use crate::{
    common::{exit::usage, runtime},
    scenario::Trace,
};

/// Every node has an address of its own, so all use one port.
const PORT: u16 = 7400;

/// How long a launcher and a station wait for each other. A busy engine takes seconds a container.
const STARTUP: Duration = Duration::from_secs(120);

/// Where a cluster runs.
#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Containers")]
pub(crate) struct Venue {
    /// Run each member in a container, under Docker Compose
    #[arg(long)]
    compose: bool,
    /// The image for --compose, which is never pulled [default: bucketline:local]
    #[arg(long, value_name = "NAME", requires = "compose")]
    image: Option<String>,
    /// From inside a Compose file: use the containers whose volumes are mounted under DIR
    #[arg(long, value_name = "DIR", conflicts_with = "compose")]
    stations: Option<PathBuf>,
}

impl Venue {
    /// Like [`Launch::run`], in containers if the flags say so. None of its own is left after it.
    pub(crate) async fn run(&self, launch: &Launch<'_>) -> anyhow::Result<Trace> {
        match &self.stations {
            Some(dir) => in_stations(launch, dir).await,
            None if self.compose => {
                in_project(launch, self.image.as_deref().unwrap_or("bucketline:local")).await
            }
            None => launch.run().await,
        }
    }
}

async fn in_project(launch: &Launch<'_>, image: &str) -> anyhow::Result<Trace> {
    let interrupted = runtime::shutdown_signal()?;
    let nodes: Vec<_> = launch.nodes().collect();
    let project = Project::plan(image, &nodes, !launch.sources.is_empty()).await?;
    let kits = Kits::pack(launch, project.stations(), logs::child_level())?;
    let mut fleet = Fleet::new(launch, &kits, Reach::Project(&project));
    let trace = match project.create().await {
        Ok(()) => unless(interrupted, fleet.play()).await,
        Err(error) => Err(error),
    };
    project.remove().await;
    drop(fleet);
    trace.and_then(|trace| kits.unpack().map(|()| trace))
}

async fn in_stations(launch: &Launch<'_>, dir: &Path) -> anyhow::Result<Trace> {
    let interrupted = runtime::shutdown_signal()?;
    if let Some(step) = launch.script.steps().first() {
        return Err(usage(format!("--stations cannot {step}; events need --compose")));
    }
    if let Some(node) = launch.nodes().find(|node| !dir.join(node.name()).is_dir()) {
        let missing = dir.join(node.name());
        return Err(usage(format!(
            "{node} has no station: mount its volume at {}, or use --compose for any size",
            missing.display()
        )));
    }
    let kits = Kits::pack(launch, dir, "info")?;
    let mut fleet = Fleet::new(launch, &kits, Reach::Sockets(dir));
    let trace = unless(interrupted, fleet.play()).await;
    fleet.hold_until_exit();
    trace.and_then(|trace| kits.unpack().map(|()| trace))
}

async fn unless(
    interrupted: impl Future<Output = ()>,
    play: impl Future<Output = anyhow::Result<Trace>>,
) -> anyhow::Result<Trace> {
    tokio::select! {
        biased;
        () = interrupted => Err(anyhow!("interrupted")),
        trace = play => trace,
    }
}
