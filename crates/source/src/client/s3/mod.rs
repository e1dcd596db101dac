//! A bucket of S3, or of a store that speaks its protocol.
//!
//! This is the HTTP client with each request signed. A bucket in another region than was set says
//! so in its first refusal, and from then on requests are sent and signed for that region.

mod credentials;
pub(super) mod listing;
mod machine;
mod signing;

use std::sync::Arc;

use self::credentials::Credentials;
use self::signing::{Signing, aws_root, is_region};
use super::http::Http;
use super::options::SourceOptions;
use super::url::escape;
use crate::client::tree::BucketUrl;
use crate::{ErrorKind, ObjectName, SourceError, SourceUrl};

const DEFAULT_REGION: &str = "us-east-1";

#[derive(Debug)]
pub(super) struct Bucket {
    /// Its URL is that of the key or the prefix.
    pub(super) http: Arc<Http>,
    /// The URL of the bucket itself.
    root: SourceUrl,
    prefix: String,
}

impl Bucket {
    pub(super) fn new(url: &BucketUrl, options: &SourceOptions) -> Result<Self, SourceError> {
        let bad = |why: String| SourceError::new(ErrorKind::Settings, why);
        let mut options = options.clone();
        options.ca_file = options.ca_file.or_else(|| options.accounts.path("AWS_CA_BUNDLE"));
        let credentials = Credentials::new(&options)?;
        let profile = credentials.profile()?;
        let region = profile.region().unwrap_or(DEFAULT_REGION);
        if !is_region(region) {
            return Err(bad(format!("{region:?} is not a region; check AWS_REGION")));
        }
        let endpoint = options.accounts.variable("AWS_ENDPOINT_URL_S3");
        let endpoint = endpoint.as_deref().or(profile.endpoint_url());
        let root = match endpoint {
            Some(endpoint) => format!("{}/{}", endpoint.trim().trim_end_matches('/'), url.bucket),
            None => aws_root(&url.bucket, region),
        };
        let parse =
            |text: &str| text.parse().map_err(|why| bad(format!("AWS_ENDPOINT_URL: {why}")));
        let key: Vec<_> = url.key.split('/').map(escape).collect();
        let home = parse(&format!("{root}/{}", key.join("/")))?;
        let aws_bucket = endpoint.is_none().then(|| url.bucket.clone());
        let signing = Signing::new(credentials, region, aws_bucket);
        let http = Arc::new(Http::new(&home, &options, Some(Arc::new(signing)))?);
        Ok(Self { http, root: parse(&root)?, prefix: url.key.clone() })
    }

    /// Where the object at `path` under the prefix is.
    pub(super) fn file(&self, path: &ObjectName) -> SourceUrl {
        // A prefix may end in several slashes, and each is part of the key.
        let parts: Vec<_> = path.parts().map(escape).collect();
        self.http.url().join(&format!("./{}", parts.join("/"))).expect("the path is escaped")
    }
}
