//! A Bucketline peer to embed in a program.

pub mod cluster;
pub mod daemon;
mod download;
mod error;
mod files;
mod oracle;
mod peer;
mod report;
pub mod status;
mod store;

pub use bucketline_net::SecretKey;
pub use bucketline_oracle::{Fate, FeedDigest, SourceFate};
pub use bucketline_protocol::{Conviction, Fault, Offence, Patience, PeerId, ProtocolKind};
pub use bucketline_source::{Header, ObjectName, Source, SourceOptions, SourceUrl};
pub use download::{Download, DownloadOptions};
pub use error::{Error, ErrorKind};
#[doc(hidden)]
pub use files::directory_of;
pub use peer::{Peer, PeerOptions};
pub use report::{Event, Report, SourceReport};
use status::Status;
