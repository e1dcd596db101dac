//! One peer's round of an oracle: a download from each source server and shared readings of each
//! live provider, then signed medians.
//!
//! The downloads run at once over the same links, each on a channel of its own that names the
//! feed, the round and the source. They share nothing else. A source that tells peers different
//! things can make honest ones look like liars, and stall or fail its own download, but not
//! another's; and whatever array comes of it is one bad source's, which the median outvotes.
//!
//! The peer signs as soon as waiting cannot help, or at the deadline. Others may be finishing on a
//! different set of sources, so every download goes on. A silent source's would never end, so
//! peers tell each other when their round is over ([`roll`]), and all leave once all have said so.

mod ledger;
mod plan;
mod readings;
mod roll;
mod round;
mod signer;

use bucketline_oracle::FeedDigest;
use bucketline_source::SourceOptions;

use self::plan::Plan;
use crate::{Download, DownloadOptions, Peer};

impl Peer {
    /// Starts round `number` of the cluster's oracle. Every peer should start the same one.
    ///
    /// `feed` comes from [`Cluster::load_feed_digest`](crate::cluster::Cluster::load_feed_digest).
    /// The output is this peer's signed report. `sources` and `options` apply to each source's
    /// download, but for `object` and `sha256`, which are ignored. Events and the
    /// [`Report`](crate::Report) add up all sources. A round that was stopped starts afresh.
    ///
    /// Live providers take their API keys from the process's environment, and of `sources` only the
    /// timeout, the CA file and the proxy setting, as they are in this peer's first round.
    pub fn round(
        &self,
        feed: FeedDigest,
        number: u64,
        sources: &SourceOptions,
        options: DownloadOptions,
    ) -> Download {
        let deadline = self.cluster().oracle().map(|oracle| oracle.deadline).unwrap_or_default();
        let plan =
            Plan { peer: self.clone(), feed, number, sources: sources.clone(), options, deadline };
        Download::of_task(|outcome, stop| round::run(plan.into(), outcome, stop))
    }
}
