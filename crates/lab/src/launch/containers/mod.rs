//! Runs a cluster with each node in a container of its own.
//!
//! A container's first process is an [`agent`], which starts the node's program on the launcher's
//! order and passes back what it says. So all nodes start together, however slowly containers do,
//! and an image needs no shell. An agent shares one directory with the launcher, and sees no
//! other node's key or output.
//!
//! With `--compose` the launcher makes the containers, talks over their standard input and output,
//! and can play events on them. With `--stations` it is itself a service in a Compose file, has no
//! access to the engine, and talks over a socket in each agent's volume.

pub mod agent;
mod backend;
mod bundles;
mod project;
mod wire;

use std::path::Path;

use anyhow::anyhow;
use bucketline_console::{exit::usage, runtime};

use self::{
    backend::{Containers, Reach},
    bundles::Bundles,
    project::Project,
};
use super::{logs, plan::Launch};
use crate::scenario::Trace;

pub(super) async fn in_project(launch: &Launch<'_>, image: &str) -> anyhow::Result<Trace> {
    let interrupted = runtime::shutdown_signal()?;
    let nodes: Vec<_> = launch.nodes().collect();
    let project = Project::plan(image, &nodes, !launch.sources.is_empty()).await?;
    let bundles = Bundles::pack(launch, project.agents(), logs::child_level())?;
    let mut fleet = Containers::new(launch, &bundles, Reach::Project(&project));
    let trace = match project.create().await {
        Ok(()) => unless(interrupted, fleet.play()).await,
        Err(error) => Err(error),
    };
    project.remove().await;
    drop(fleet);
    trace.and_then(|trace| bundles.unpack().map(|()| trace))
}

pub(super) async fn in_agents(launch: &Launch<'_>, dir: &Path) -> anyhow::Result<Trace> {
    let interrupted = runtime::shutdown_signal()?;
    if let Some(step) = launch.script.steps().first() {
        return Err(usage(format!("--stations cannot {step}; events need --compose")));
    }
    if let Some(node) = launch.nodes().find(|node| !dir.join(node.name()).is_dir()) {
        let missing = dir.join(node.name());
        return Err(usage(format!(
            "{node} has no container: mount its volume at {}, or use --compose for any size",
            missing.display()
        )));
    }
    let bundles = Bundles::pack(launch, dir, "info")?;
    let mut fleet = Containers::new(launch, &bundles, Reach::Sockets(dir));
    let trace = unless(interrupted, fleet.play()).await;
    fleet.hold_until_exit();
    trace.and_then(|trace| bundles.unpack().map(|()| trace))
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
