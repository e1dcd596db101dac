//! A Compose project of one run's own: an agent for each node, and a network.
//!
//! Compose creates it. Events go straight to the engine, which is quicker and the same in every
//! version of Compose. Only what bears the project's random name is ever touched.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Stdio,
    time::Duration,
};

use anyhow::{Context, bail, ensure};
use bucketline_console::{exit::usage, output::printable};
use serde_json::{Map, Value, json};
use tempfile::TempDir;
use tokio::{
    process::{Child, Command},
    time::timeout,
};

use crate::scenario::Node;

/// Creating or removing hundreds of containers takes minutes. Past this, the engine is stuck.
const ENGINE_LIMIT: Duration = Duration::from_secs(600);

/// On a busy machine with cgroup v1, a pause is given up if a thread gets no turn within a fraction
/// of a second. The container then runs on, and may be paused again.
const FREEZE_TRIES: usize = 20;

/// Where an agent's directory appears in its container.
const MOUNT: &str = "/data";

pub(super) struct Project {
    /// Named as the project is. It holds the Compose file and each agent's directory.
    dir: TempDir,
    name: String,
    /// The command for Compose.
    compose: &'static [&'static str],
}

impl Project {
    /// Writes the project's files, and creates nothing yet. With `sealed`, its containers can reach
    /// only each other.
    pub(super) async fn plan(image: &str, nodes: &[Node], sealed: bool) -> anyhow::Result<Self> {
        let security = docker(&["info", "--format={{.SecurityOptions}}"]).await;
        let security = security.map_err(|why| usage(format!("--compose needs Docker: {why:#}")))?;
        if docker(&["image", "inspect", "--", image]).await.is_err() {
            return Err(usage(format!(
                "there is no image {image:?} here; make it with `docker build` or scripts/image, \
                 or name another with --image"
            )));
        }
        let compose = find_compose().await?;
        let dir = tempfile::Builder::new().prefix("bucketline-").rand_bytes(10).tempdir()?;
        let name = dir.path().file_name().unwrap_or_default().to_string_lossy().to_lowercase();
        let project = Self { dir, name, compose };

        // Whoever runs this must own the files. To a rootless engine, that user is root.
        let (user, group) = (rustix::process::geteuid(), rustix::process::getegid());
        let user = match security.contains("rootless") {
            true => "0:0".into(),
            false => format!("{}:{}", user.as_raw(), group.as_raw()),
        };
        for node in nodes {
            fs::create_dir(project.agents().join(node.name()))?;
        }
        fs::write(
            project.file(),
            describe(&project.name, image, &user, nodes, sealed).to_string(),
        )?;
        Ok(project)
    }

    /// The directory that holds each agent's.
    pub(super) fn agents(&self) -> &Path {
        self.dir.path()
    }

    fn file(&self) -> PathBuf {
        self.dir.path().join("docker-compose.yml")
    }

    /// Creates the network and containers. Do not cancel it, or they may outlast [`Self::remove`].
    pub(super) async fn create(&self) -> anyhow::Result<()> {
        tracing::info!("creating the Compose project {} in {:?}", self.name, self.dir.path());
        let mut command = Command::new(self.compose[0]);
        command.args(&self.compose[1..]).args(["--project-name", &self.name, "--file"]);
        command.arg(self.file()).args(["up", "--no-start"]);
        finish(command).await.map(drop).context("Compose cannot create the containers")
    }

    /// Starts a node's container, with pipes to its agent.
    pub(super) fn start(&self, node: Node) -> anyhow::Result<Child> {
        let mut command = Command::new("docker");
        command.args(["start", "--attach", "--interactive", &container(&self.name, node)]);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).process_group(0).kill_on_drop(true);
        command.spawn().context("cannot run docker")
    }

    /// Runs `docker VERB` on a node's container.
    pub(super) async fn command(&self, verb: &str, node: Node) -> anyhow::Result<()> {
        let container = container(&self.name, node);
        for _ in 1..FREEZE_TRIES {
            match docker(&[verb, &container]).await {
                Err(error) if error.to_string().contains("unable to freeze") => {}
                done => return done.map(drop),
            }
        }
        docker(&[verb, &container]).await.map(drop)
    }

    /// Takes a node off the network, or puts it back, perhaps at a new address.
    pub(super) async fn set_cut(&self, node: Node, cut: bool) -> anyhow::Result<()> {
        let alias = format!("--alias={}", node.name());
        let verb: &[&str] = if cut { &["disconnect"] } else { &["connect", &alias] };
        let container = container(&self.name, node);
        docker(&[&["network"], verb, &[&self.name, &container]].concat()).await.map(drop)
    }

    /// Removes the containers, even paused ones, and the network.
    pub(super) async fn remove(&self) {
        let ours = format!("--filter=label=com.docker.compose.project={}", self.name);
        let kinds: [(&[&str], &[&str]); 2] =
            [(&["ps", "--all"], &["rm", "--force"]), (&["network", "ls"], &["network", "rm"])];
        for (list, remove) in kinds {
            let removed = async {
                let ids = docker(&[list, &["--quiet", &ours]].concat()).await?;
                let ids: Vec<_> = ids.split_whitespace().collect();
                if !ids.is_empty() {
                    docker(&[remove, &ids].concat()).await?;
                }
                anyhow::Ok(())
            };
            if let Err(error) = removed.await {
                tracing::warn!("some of the Compose project {} is left: {error:#}", self.name);
            }
        }
    }
}

fn container(project: &str, node: Node) -> String {
    format!("{project}-{}", node.name())
}

/// The Compose file, as JSON, which is also YAML.
fn describe(project: &str, image: &str, user: &str, nodes: &[Node], sealed: bool) -> Value {
    let service = |&node: &Node| {
        let mut service = json!({
            "container_name": container(project, node),
            "image": image,
            "entrypoint": ["bucketline", "station", MOUNT, "--stdio"],
            "stdin_open": true,
            "user": user,
            "read_only": true,
            "cap_drop": ["ALL"],
            // `z` lets SELinux share it.
            "volumes": [format!("./{}:{MOUNT}:z", node.name())],
            // Orders and events pass here, and are of no use in a log.
            "logging": {"driver": "none"},
        });
        if sealed {
            // The engine would ask outside for the name of a container that is down.
            service["dns"] = json!(["127.0.0.1"]);
        }
        (node.name(), service)
    };
    json!({
        "services": nodes.iter().map(service).collect::<Map<_, _>>(),
        "networks": {"default": {"name": project, "internal": sealed}},
    })
}

async fn find_compose() -> anyhow::Result<&'static [&'static str]> {
    for words in [&["docker", "compose"][..], &["docker-compose"]] {
        let mut command = Command::new(words[0]);
        command.args(&words[1..]).args(["version", "--short"]);
        if finish(command).await.is_ok() {
            return Ok(words);
        }
    }
    Err(usage("--compose needs `docker compose` or `docker-compose`; install either"))
}

async fn docker(words: &[&str]) -> anyhow::Result<String> {
    let mut command = Command::new("docker");
    command.args(words);
    finish(command).await
}

/// Runs `command` out of the reach of Ctrl-C, and gives what it printed.
async fn finish(mut command: Command) -> anyhow::Result<String> {
    let program = command.as_std().get_program().to_string_lossy().into_owned();
    let output = command.stdin(Stdio::null()).process_group(0).kill_on_drop(true).output();
    let Ok(output) = timeout(ENGINE_LIMIT, output).await else { bail!("{program} is stuck") };
    let output = output.with_context(|| format!("cannot run {program}"))?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    let complaint = complaint.split_whitespace().collect::<Vec<_>>().join(" ");
    ensure!(output.status.success(), "{program}: {}", printable(&complaint));
    Ok(String::from_utf8_lossy(&output.stdout).into())
}
