//! How to read a source.

use std::num::{NonZeroU64, NonZeroUsize};
use std::path::PathBuf;
use std::time::Duration;

use super::accounts::Accounts;
use super::url::{Header, SourceUrl};

/// The settings of a [`Source`](crate::Source). Start from the default and set fields.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SourceOptions {
    /// How long the source may go without progress before that is an error. 30 seconds by default.
    pub timeout: Duration,
    /// The most bytes a second, over all objects.
    pub rate: Option<NonZeroU64>,
    /// The most bytes that one opened object may cost.
    pub max_bytes: Option<u64>,
    /// HTTP only: how many ranges of one object are fetched at once, up to 64, and fewer if the
    /// origin refuses so many. By default [`AUTO_CONNECTIONS`](Self::AUTO_CONNECTIONS).
    pub connections: NonZeroUsize,
    /// HTTP only: other URLs with the same content, to fall back on in this order.
    pub mirrors: Vec<SourceUrl>,
    /// HTTP only: headers for the URL's own scheme, host and port. No other is sent them.
    pub headers: Vec<Header>,
    /// HTTP only: a PEM file of certificate authorities, trusted besides the system's.
    pub ca_file: Option<PathBuf>,
    /// HTTP only: whether to obey `http_proxy`, `https_proxy`, `all_proxy` and `no_proxy`, as curl
    /// reads them. On by default.
    pub use_proxy_variables: bool,
    /// HTTP only: if the origin ignores `Range`, read the whole object once rather than fail.
    pub allow_whole_read: bool,
    /// HTTP only: where a whole read is kept, or a long response until it is known to be sound, in
    /// a file with no name. By default, the system's directory for temporary files.
    pub spool_dir: Option<PathBuf>,
    /// How to reach S3 and Hugging Face.
    pub accounts: Accounts,
}

impl SourceOptions {
    /// As a value of `connections`: as many as make the origin deliver faster, up to 16.
    pub const AUTO_CONNECTIONS: NonZeroUsize = NonZeroUsize::MAX;
}

impl Default for SourceOptions {
    fn default() -> Self {
        Self {
            timeout: Duration::from_secs(30),
            rate: None,
            max_bytes: None,
            connections: Self::AUTO_CONNECTIONS,
            mirrors: Vec::new(),
            headers: Vec::new(),
            ca_file: None,
            use_proxy_variables: true,
            allow_whole_read: false,
            spool_dir: None,
            accounts: Accounts::default(),
        }
    }
}
