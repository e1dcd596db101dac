//! One client for native and HTTP sources.
//!
//! An open object is a [`Reader`] and one task, which ends when the reader is dropped. The task has
//! two lanes with connections of their own, one for ranges and one for probes, so a probe never
//! waits behind bulk data. Each lane remembers what it is still owed, and after a failure asks for
//! exactly that, of the version that was opened.

mod http;
mod meter;
mod native;
mod options;
mod reader;
mod retry;
mod work;

use std::sync::Arc;
use std::time::Duration;

use bucketline_net::{PublicKey, RateLimiter, SecretKey};

use self::http::Http;
pub use self::http::{Header, SourceUrl};
use self::meter::Meter;
use self::native::Native;
pub use self::options::SourceOptions;
pub use self::reader::{Delivery, ObjectInfo, Reader};
use crate::usage::Tally;
use crate::{Counts, ErrorKind, ObjectName, SourceError, Usage};

/// A place to read objects from. Making one touches no network. Clones share their rate limit,
/// their totals and their idle HTTP connections.
#[derive(Clone, Debug)]
pub struct Source {
    backend: Backend,
    shared: Arc<Shared>,
}

#[derive(Clone, Debug)]
enum Backend {
    Native(Arc<Native>),
    Http(Arc<Http>),
}

/// What every object of one source has in common.
#[derive(Debug)]
struct Shared {
    /// How messages name the source.
    label: String,
    timeout: Duration,
    max_bytes: Option<u64>,
    limiter: Option<RateLimiter>,
    total: Tally,
}

impl Source {
    /// The source server at `host:port` that holds `server_key`, read as the holder of `key`.
    #[doc(hidden)]
    pub fn native(
        address: &str,
        server_key: PublicKey,
        key: &SecretKey,
        options: &SourceOptions,
    ) -> Self {
        let backend = Backend::Native(Arc::new(Native::new(address, server_key, key)));
        Self::new(backend, format!("source {address}"), options)
    }

    /// The object at `url`, or the objects under it. Fails only on a bad CA file.
    pub fn http(url: &SourceUrl, options: &SourceOptions) -> Result<Self, SourceError> {
        let backend = Backend::Http(Arc::new(Http::new(url, options)?));
        Ok(Self::new(backend, format!("source {url}"), options))
    }

    fn new(backend: Backend, label: String, options: &SourceOptions) -> Self {
        /// Longer could overflow a clock.
        const LONGEST: Duration = Duration::from_secs(10 * 365 * 24 * 60 * 60);
        let shared = Shared {
            label,
            timeout: options.timeout.min(LONGEST),
            max_bytes: options.max_bytes,
            limiter: options.rate.map(RateLimiter::new),
            total: Tally::default(),
        };
        Self { backend, shared: Arc::new(shared) }
    }

    /// Opens the object `name`, or the source's only object, and pins its version.
    ///
    /// A source that is not up yet is tried until the timeout. Dropping the future gives up.
    #[doc(hidden)]
    pub async fn open(&self, name: Option<&ObjectName>) -> Result<Reader, SourceError> {
        let meter = Arc::new(Meter::new(self.shared.clone()));
        let opened = match &self.backend {
            Backend::Native(native) => native.clone().open(name.cloned(), meter).await,
            Backend::Http(http) => http.clone().open(name, meter).await,
        };
        opened.map_err(|error| error.at(&self.shared.label))
    }

    /// Text that is the same whenever an object that was opened with `info` has the same content,
    /// and otherwise differs. There is none if the origin gives no version. Do not show it.
    #[doc(hidden)]
    pub fn content_id(&self, info: &ObjectInfo) -> Option<String> {
        match &self.backend {
            Backend::Native(_) => Some(info.version.clone()),
            Backend::Http(_) if info.version == http::UNVERSIONED => None,
            // A web server's validators tell versions apart only within one URL.
            Backend::Http(http) => Some(format!("{} {}", http.url().unsigned(), info.version)),
        }
    }

    /// What all its readers have paid so far.
    #[doc(hidden)]
    pub fn usage(&self) -> Usage {
        self.shared.total.get()
    }

    /// What a source server has counted since it started, for one object or for all. It tells only
    /// the holder of the operator's key.
    #[doc(hidden)]
    pub async fn counts(&self, object: Option<&ObjectName>) -> Result<Counts, SourceError> {
        let counts = match &self.backend {
            Backend::Native(native) => native.counts(object, &self.shared).await,
            Backend::Http(_) => {
                Err(SourceError::new(ErrorKind::Settings, "only a source server keeps counts"))
            }
        };
        counts.map_err(|error| error.at(&self.shared.label))
    }
}

impl std::fmt::Display for Source {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(&self.shared.label)
    }
}
