//! Asks a source server what it has served.

use anyhow::Context;
use bucketline_net::{PublicKey, SecretKey};
use bucketline_source::{Source, SourceOptions, Usage};
use tokio::time::timeout;

use super::child::GRACE;

/// What the source at `address` has served to each peer.
pub(super) async fn ask_counts(
    address: &str,
    key: PublicKey,
    operator: &SecretKey,
) -> anyhow::Result<Vec<Usage>> {
    let source = Source::native(address, key, operator, &SourceOptions::default());
    let counts = timeout(GRACE, source.counts(None)).await.context("it does not answer")??;
    Ok(counts.iter().map(|(_, usage)| usage).collect())
}
