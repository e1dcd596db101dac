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
//! What these pages show follows semantic versioning. Items that are hidden from them, and the other
//! `bucketline-*` crates, serve Bucketline's own programs and may change in any release.

pub mod cluster;
#[doc(hidden)]
pub mod daemon;
mod download;
mod error;
mod files;
mod oracle;
mod peer;
mod report;
pub mod status;
mod store;

pub use bucketline_net::{KeyError, PublicKey, SecretKey};
pub use bucketline_oracle::{Fate, FeedDigest, SourceFate};
pub use bucketline_protocol::{Conviction, Fault, Offence, Patience, PeerId, ProtocolKind};
pub use bucketline_source::{Header, ObjectName, Source, SourceError, SourceOptions, SourceUrl};
pub use download::{Download, DownloadOptions};
pub use error::{Error, ErrorKind};
#[doc(hidden)]
pub use files::directory_of;
pub use peer::{Peer, PeerOptions};
pub use report::{Event, Report, SourceReport};
use status::Status;
#[cfg(fuzzing)]
pub use store::resumed_bits;
