//! What to download, and how.

use std::{fmt, fs::File, path::PathBuf, sync::Arc, time::Duration};

use bucketline_protocol::{Fault, Patience};
use bucketline_source::{ObjectInfo, ObjectName};

use super::controls::Controls;
use crate::Event;

/// Where a download's array goes.
#[derive(Clone, Debug)]
pub enum Target {
    /// To this path, with hidden files beside it until the download has left.
    Output(PathBuf),
    /// To `output`, with the hidden files at `stem`, on the same file system. They are kept, so
    /// the same download finds the output again, and if it is unchanged pays nothing.
    Kept {
        /// Where the array appears.
        output: PathBuf,
        /// The hidden files' path, without their suffixes.
        stem: PathBuf,
    },
    /// Nowhere, because this file is the whole array already. It is only read, to serve others.
    Whole(Arc<File>),
    /// To a file with no name in this directory.
    Temporary(PathBuf),
}

#[derive(Clone)]
pub(crate) struct Observer(pub(crate) Arc<dyn Fn(&Event) + Send + Sync>);

impl fmt::Debug for Observer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("..")
    }
}

/// The settings of one peer's download. Start from [`DownloadOptions::new`] and set fields.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct DownloadOptions {
    /// The object to fetch, if the source has many.
    pub object: Option<ObjectName>,
    /// Declares that peers with this same text fetch one object, though their URLs' paths differ.
    pub object_id: Option<String>,
    /// How long to wait for late peers before taking over their share.
    pub patience: Patience,
    /// How long the download may stall before this peer reads the rest itself. 30 s by default.
    pub give_up_after: Duration,
    /// How long to stay for peers that are not complete, once they stop taking data. 10 s by default.
    pub linger: Duration,
    /// Once finished, it stays for peers that are not complete until this long after its start, at
    /// least, so that one which starts late can still be served. None by default.
    pub min_stay: Duration,
    /// The SHA-256 that the output must have.
    pub sha256: Option<[u8; 32]>,
    /// Misbehaviour to inject. A crash kills the whole process.
    pub faults: Vec<Fault>,
    /// Fixes the randomized protocols' picks, for tests. Whoever knows it can defeat them.
    pub seed: Option<u64>,
    /// Where the array goes.
    #[doc(hidden)]
    pub target: Target,
    /// What the source once said of the object. With it the source is never contacted, and whatever
    /// is missing must come from peers.
    #[doc(hidden)]
    pub offline: Option<ObjectInfo>,
    /// What peers know this download by, if not by its object.
    #[doc(hidden)]
    pub channel: Option<String>,
    /// The only length that the object may have.
    pub(crate) exact_bits: Option<u64>,
    /// Lets the caller time the start and the leaving.
    #[doc(hidden)]
    pub controls: Option<Controls>,
    pub(crate) observer: Option<Observer>,
}

impl DownloadOptions {
    /// The defaults, for a file that is to appear at `output`. A file already there is replaced.
    pub fn new(output: impl Into<PathBuf>) -> Self {
        Self {
            object: None,
            object_id: None,
            patience: Patience::Auto,
            give_up_after: Duration::from_secs(30),
            linger: Duration::from_secs(10),
            min_stay: Duration::ZERO,
            sha256: None,
            faults: Vec::new(),
            seed: None,
            target: Target::Output(output.into()),
            offline: None,
            channel: None,
            exact_bits: None,
            controls: None,
            observer: None,
        }
    }

    /// Calls `observer` with each event. The download waits for it, so it should be quick.
    #[must_use]
    pub fn on_event(self, observer: impl Fn(&Event) + Send + Sync + 'static) -> Self {
        Self { observer: Some(Observer(Arc::new(observer))), ..self }
    }
}
