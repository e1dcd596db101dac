//! Fetches one daemon's signed report, and checks it.

use std::{io::Write, path::Path};

use anyhow::{Context, bail, ensure};
use bucketline_console::files;
use bucketline_daemon::{Answer, JobState, Operator};
use bucketline_node::{
    PeerId, PublicKey,
    cluster::{Cluster, Member},
};
use bucketline_oracle::{Feed, Report};

pub(super) fn peer_keys(cluster: &Cluster) -> Vec<PublicKey> {
    cluster.peers().iter().map(Member::public_key).collect()
}

/// The valid report of peer `id`, whose job ended as `answer` says.
pub(super) async fn fetch(
    operator: &Operator,
    feed: &Feed,
    round: u64,
    id: PeerId,
    answer: &Answer,
) -> anyhow::Result<Vec<u8>> {
    match (&answer.error, &answer.job) {
        (Some(error), _) => bail!("{error}"),
        (None, Some(job)) if job.state == JobState::Done => {}
        (None, Some(job)) => bail!(job.error.clone().unwrap_or(format!("it is {}", job.state))),
        (None, None) => bail!("it has not answered"),
    }
    let bytes = operator.signed_report(id, feed, round).await?;
    let report = Report::verify(&bytes, feed, &peer_keys(operator.cluster()));
    let report = report.context("its report is not valid")?;
    ensure!(
        (report.signer, report.round) == (id, round),
        "it gave another peer's or round's report"
    );
    Ok(bytes)
}

/// Saves a report whole in `dir`, and gives its path.
pub(super) fn save(dir: &Path, round: u64, id: PeerId, report: &[u8]) -> anyhow::Result<String> {
    let path = dir.join(format!("round-{round}-peer-{id}.report"));
    files::replace(&path, |mut file| file.write_all(report))
        .with_context(|| format!("cannot write {path:?}"))?;
    Ok(path.display().to_string())
}
