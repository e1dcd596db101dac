//! `bucketline oracle check`: asks each live provider for a few keys, and shows what it understood.

use std::{num::NonZeroUsize, path::PathBuf, time::Duration};

use anyhow::ensure;
use bucketline_console::{
    exit::usage,
    output, runtime,
    table::{
        Align::{Left, Right},
        TextTable,
    },
    units,
};
use bucketline_node::{
    SourceOptions,
    cluster::Cluster,
    provider::{ProviderClient, Spending},
};
use bucketline_oracle::{Feed, provider::Provider};
use futures_util::future::join_all;
use serde::Serialize;
use tokio::time::Instant;

const EXAMPLE: &str = "\
Example:
  NORTH_KEY=... bucketline oracle check --config feed/cluster.toml --key EUR/USD

Run it on each peer's machine, with the variables that hold that peer's API keys. It needs no
running peer. It exits 1 if a request fails, or a provider gives no value for any of the keys.";

/// Ask each live provider for a few keys, and show what was understood
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLE)]
pub(super) struct Args {
    /// The cluster file
    #[arg(long, value_name = "FILE", env = "BUCKETLINE_CONFIG")]
    config: PathBuf,
    /// Ask for this key. May be repeated [default: the first few that each provider offers]
    #[arg(long, value_name = "KEY")]
    key: Vec<String>,
    /// How many keys to ask each provider for
    #[arg(long, value_name = "N", default_value = "3", conflicts_with = "key")]
    count: NonZeroUsize,
    /// How long a provider may take to answer
    #[arg(long, value_name = "D", default_value = "10s", value_parser = units::parse_duration)]
    timeout: Duration,
    /// A PEM file of certificate authorities, trusted besides the system's
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// Print the result as one JSON object
    #[arg(long)]
    json: bool,
}

/// What `--json` prints, so fields are only ever added.
#[derive(Serialize)]
struct Checked<'a> {
    version: u32,
    ok: bool,
    providers: Vec<ProviderResult<'a>>,
}

#[derive(Serialize)]
struct ProviderResult<'a> {
    name: &'a str,
    error: Option<String>,
    keys: Vec<KeyResult<'a>>,
}

#[derive(Serialize)]
struct KeyResult<'a> {
    key: &'a str,
    asked_as: Option<&'a str>,
    value: Option<String>,
    age_seconds: Option<f64>,
    /// Why there is no value.
    reason: Option<String>,
}

impl ProviderResult<'_> {
    fn is_working(&self) -> bool {
        self.error.is_none() && self.keys.iter().any(|key| key.value.is_some())
    }
}

pub(super) fn main(args: Args) -> anyhow::Result<()> {
    let cluster = Cluster::load(&args.config)?;
    let feed = cluster.load_feed()?;
    if cluster.providers().is_empty() {
        return Err(usage(format!("{} has no [[provider]] entry", args.config.display())));
    }
    let listed = |key: &String| {
        let position = feed.keys().position(key).map(|position| feed.keys().get(position));
        position.ok_or_else(|| usage(format!("--key {key:?} is not in the key list")))
    };
    let chosen = args.key.iter().map(listed).collect::<anyhow::Result<Vec<_>>>()?;
    let check = |provider| {
        let offered = feed.keys().iter().filter(|key| Provider::name_of(provider, key).is_some());
        let keys = if chosen.is_empty() {
            offered.take(args.count.get()).collect()
        } else {
            chosen.clone()
        };
        check(provider, keys, &feed, &args)
    };
    let providers = runtime::block_on(Some(1), async {
        Ok(join_all(cluster.providers().iter().map(check)).await)
    })?;

    let failed = output::list(providers.iter().filter(|it| !it.is_working()).map(|it| it.name));
    let ok = providers.iter().all(ProviderResult::is_working);
    let result = Checked { version: 1, ok, providers };
    if args.json { output::print_json(&result) } else { output::print(table(&result.providers)) }?;
    for (provider, asked) in cluster.providers().iter().zip(&result.providers) {
        let strangers = provider.names.keys().filter(|key| feed.keys().position(key).is_none());
        if let Some(key) = strangers.min() {
            tracing::warn!(
                "provider {} has a name for {key:?}, which is not in the key list",
                asked.name
            );
        }
    }
    ensure!(ok, "these providers gave no value: {failed}");
    Ok(())
}

async fn check<'a>(
    provider: &'a Provider,
    keys: Vec<&'a str>,
    feed: &Feed,
    args: &Args,
) -> ProviderResult<'a> {
    let mut options = SourceOptions::default();
    (options.timeout, options.ca_file) = (args.timeout, args.ca_file.clone());
    let mut results = Vec::new();
    let ask = async {
        let client = ProviderClient::new(provider, &options)?;
        for batch in keys.chunks(provider.batch) {
            let deadline = Instant::now() + args.timeout;
            let answers =
                client.ask(batch, feed.precision(), deadline, &Spending::default()).await?;
            results.extend(batch.iter().zip(answers).map(|(&key, answer)| KeyResult {
                key,
                asked_as: provider.name_of(key),
                value:
                    answer.as_ref().ok().map(|it| feed.precision().display(it.value).to_string()),
                age_seconds: answer.as_ref().ok().and_then(|it| it.age).map(|it| it.as_secs_f64()),
                reason: answer.err(),
            }));
        }
        Ok::<_, String>(())
    };
    let error = ask.await.err();
    ProviderResult { name: &provider.name, error, keys: results }
}

fn table(providers: &[ProviderResult]) -> TextTable {
    let columns = [("provider", Left), ("key", Left), ("asked as", Left), ("value", Right)];
    let mut table = TextTable::new(columns.into_iter().chain([("note", Left)]));
    for ProviderResult { name, error, keys } in providers {
        for KeyResult { key, asked_as, value, age_seconds, reason } in keys {
            let note = reason.clone().or(age_seconds.map(|age| format!("{age:.1} s old")));
            let (asked_as, value) = (asked_as.unwrap_or("-"), value.as_deref().unwrap_or("-"));
            table.row([*name, key, asked_as, value, &note.unwrap_or_default()]);
        }
        if let Some(error) = error {
            table.row([*name, "-", "-", "-", &format!("failed: {error}")]);
        }
    }
    table
}
