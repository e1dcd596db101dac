//! Starts a cluster on this machine, as processes or in containers, and plays a script on it.

mod child;
mod containers;
mod counts;
mod layout;
mod logs;
mod plan;
mod processes;
mod relay;

use std::path::PathBuf;

pub use self::{
    containers::agent,
    plan::{Launch, flag},
};
use crate::scenario::Trace;

/// Where a cluster's members run.
#[derive(Clone, Debug)]
pub enum Runner {
    /// As children of this process.
    Processes,
    /// In a new Compose project, with a container of this image for each.
    Compose { image: String },
    /// In containers that already run an [`agent`], whose volumes are mounted under `dir`.
    Agents { dir: PathBuf },
}

impl Runner {
    /// Starts the cluster and plays the script. Ctrl-C or SIGTERM makes it an error. Nothing that
    /// it started is left when it returns. Await it on the main thread.
    pub async fn run(&self, launch: &Launch<'_>) -> anyhow::Result<Trace> {
        match self {
            Self::Processes => processes::run(launch).await,
            Self::Compose { image } => containers::in_project(launch, image).await,
            Self::Agents { dir } => containers::in_agents(launch, dir).await,
        }
    }
}
