//! `bucketline kubernetes`: a new cluster, as `init` makes it, and the manifests that run it.

mod manifests;

use std::path::PathBuf;

use bucketline_console::{
    exit::{OrUsage, usage},
    output,
    units::parse_size,
};
use bucketline_node::cluster::{Address, Cluster, Member, OPERATOR, Role};
use bucketline_source::SourceUrl;
use clap::ArgGroup;

use crate::{
    cluster_args::ClusterArgs,
    init::{self, Extra, Keys},
};

/// Every pod has an address of its own, so all use one port.
const PORT: u16 = 7400;

/// A StatefulSet's name has at most 52 characters, to leave room in its pods' labels.
const LONGEST_NAME: usize = 52 - "-source".len();

/// The most that Kubernetes stores in a ConfigMap. The peers' Secret is smaller.
const MAX_CONFIG_BYTES: usize = 1 << 20;

const EXAMPLE: &str = "\
Example:
  bucketline kubernetes --dir fleet --peers 8 --image registry.example/bucketline:0.2 \\
      --source https://example.com/models/
  kubectl apply -f fleet/secrets.yaml -f fleet/manifests.yaml

The manifests need Kubernetes 1.31 or later.";

/// Write a cluster file, its keys, and Kubernetes manifests that run it
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLE)]
#[command(group(ArgGroup::new("origin").required(true)))]
pub(crate) struct Args {
    /// Where to write manifests.yaml, secrets.yaml, get.yaml, cluster.toml and keys/
    #[arg(long)]
    dir: PathBuf,
    /// The image made from Bucketline's Dockerfile, as the nodes can pull it
    #[arg(long, value_parser = parse_image)]
    image: String,
    /// The base URL that peers read objects under
    #[arg(long, value_name = "URL", group = "origin")]
    source: Option<String>,
    /// Run a source server too, on the files in this PersistentVolumeClaim. User 65532 must be
    /// able to read them
    #[arg(long, value_name = "CLAIM", group = "origin", value_parser = parse_claim)]
    source_claim: Option<String>,
    /// What the Service is called, and what every other name starts with
    #[arg(long, default_value = "bucketline", value_parser = parse_name)]
    name: String,
    /// The size of each peer's volume
    #[arg(long, value_name = "SIZE", default_value = "10GiB", value_parser = parse_size)]
    storage: u64,
    /// Replace the files and keys that are there
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    cluster: ClusterArgs,
}

pub(crate) fn main(args: Args) -> anyhow::Result<()> {
    let settings = args.cluster.settings()?;
    if let Some(url) = &args.source {
        // Not left to clap, which would repeat a secret in it.
        url.parse::<SourceUrl>().map_err(|why| usage(format!("--source: {why}")))?;
    }
    let mut keys = Keys::default();
    let source = args.source_claim.iter().map(|_| (Role::Source, 1));
    let mut members = Vec::new();
    for (role, id) in source.chain((1..=settings.peers()).map(|id| (Role::Peer, id))) {
        let host = format!("{}.{}", pod_name(&args, role, id), args.name);
        let address = Address::parse(&host, Some(PORT)).or_usage()?;
        members.push(Member::new(role, id, address, keys.assign(&role.name(id))));
    }
    let operator = Some(keys.assign(OPERATOR));
    let cluster = Cluster::new(args.dir.join(Cluster::FILE_NAME), settings, operator, members)?;
    let text = cluster.to_toml();
    if text.len() > MAX_CONFIG_BYTES {
        return Err(usage("so many peers do not fit in a ConfigMap; lower --peers"));
    }

    let (secrets, public) = (args.dir.join("secrets.yaml"), args.dir.join("manifests.yaml"));
    let extra = |path: &PathBuf, text, is_secret| Extra { path: path.clone(), text, is_secret };
    keys.extras = vec![
        extra(&secrets, manifests::secrets(&args, &cluster, &keys), true),
        extra(&public, manifests::public(&args, &cluster), false),
        extra(&args.dir.join("get.yaml"), manifests::get_job(&args), false),
    ];
    init::write(&cluster, &text, &keys, args.force).or_usage()?;
    output::print(format_args!(
        "Wrote the manifests of {} peers. Keep secrets.yaml and keys/ out of version control.\n  \
         kubectl apply -f {secrets:?} -f {public:?}",
        settings.peers(),
    ))
}

fn pod_name(args: &Args, role: Role, id: usize) -> String {
    format!("{}-{role}-{id}", args.name)
}

fn is_label(text: &str) -> bool {
    let is_allowed = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-';
    !text.is_empty() && text.chars().all(is_allowed) && text.trim_matches('-') == text
}

fn parse_name(text: &str) -> Result<String, String> {
    if is_label(text) && text.starts_with(char::is_alphabetic) && text.len() <= LONGEST_NAME {
        return Ok(text.into());
    }
    Err(format!("use up to {LONGEST_NAME} of a-z, 0-9 and inner dashes, starting with a letter"))
}

fn parse_claim(text: &str) -> Result<String, &'static str> {
    let is_name = text.len() <= 253 && text.split('.').all(is_label);
    is_name.then(|| text.into()).ok_or("a claim's name has only a-z, 0-9, dashes and dots")
}

fn parse_image(text: &str) -> Result<String, &'static str> {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "._-/:@".contains(c);
    let is_name = !text.is_empty() && text.chars().all(is_allowed) && !text.contains("//");
    is_name.then(|| text.into()).ok_or("write it like registry.example/bucketline:0.2")
}
