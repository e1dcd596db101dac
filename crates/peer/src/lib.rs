//! A Bucketline peer to embed in a program.
//!
//! Several machines need the same data from a slow or metered source. Each draws a share and they
//! pass the rest along, with no coordinator and no known hash. While no more peers crash or lie
//! than the cluster file allows for, every honest peer ends with the exact data.
//!
//! 1. Load the [`Cluster`](cluster::Cluster) file that `bucketline init` wrote.
//! 2. Start a [`Peer`], inside a tokio runtime. It keeps links to the others.
//! 3. Choose a [`Source`]: [`Peer::source_server`], or [`Source::http`] for a URL.
//! 4. Start the same [`Download`] on every peer. Any number may run at once.
//!
//! ```no_run
//! use bucketline_peer::{DownloadOptions, Peer, PeerOptions, SourceOptions, cluster::Cluster};
//!
//! # async fn fetch() -> Result<(), bucketline_peer::Error> {
//! let peer = Peer::start(Cluster::load("cluster/cluster.toml")?, 2, PeerOptions::default())?;
//! let source = peer.source_server(1, &SourceOptions::default())?;
//! let download = peer.download(&source, DownloadOptions::new("weights.bin"));
//!
//! let report = download.finished().await?;
//! println!("drew {} of {} bits from the source", report.query_bits, report.bits);
//!
//! // The file can be used now, but slower peers may still need this one.
//! download.leave().await;
//! peer.shutdown().await;
//! # Ok(())
//! # }
//! ```
//!
//! [`DownloadOptions::on_event`] follows a download, [`Peer::status`] gives a snapshot of the peer,
//! and [`Peer::round`] takes part in an oracle. Logs go to `tracing`.
//!
//! # Stability
//!
//! What this crate exports follows semantic versioning. The other `bucketline-*` crates serve
//! Bucketline's own programs and may change in any release, and so may a field or method that
//! names a type that is not exported here.

pub use bucketline_node::{
    Conviction, Countdown, Download, DownloadOptions, Error, ErrorKind, Event, Fate, Fault,
    FeedDigest, Header, KeyError, ObjectName, Offence, Patience, Peer, PeerId, PeerOptions,
    ProtocolKind, PublicKey, Report, SecretKey, Source, SourceError, SourceFate, SourceOptions,
    SourceReport, SourceUrl, Throughput,
};

pub mod cluster {
    //! The cluster file: who the members are, how to reach them, and what they agree on.

    pub use bucketline_node::cluster::{Cluster, ConfigError};
}

pub mod tree {
    //! Many files as one download: make a [`Tree`], and give it to
    //! [`Peer::download_tree`](crate::Peer::download_tree).

    pub use bucketline_node::tree::{Address, BucketUrl, Filter, HubUrl, Manifest, Selection};
    pub use bucketline_node::{Accounts, Tree, TreeOptions, TreeReport};
}

pub mod status {
    //! A snapshot of a peer. It is JSON that other programs read, so fields are only ever added.

    pub use bucketline_node::status::{Link, Status, Totals, Transfer};
}
