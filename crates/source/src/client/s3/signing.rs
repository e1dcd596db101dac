//! Signing requests to S3, and putting its refusals into words.

use std::sync::{Mutex, MutexGuard};

use futures_util::future::{BoxFuture, FutureExt};
use http::{HeaderMap, StatusCode, Uri, request::Parts};
use reqsign_aws_v4::RequestSigner;
use reqsign_core::SignRequest;
use serde::Deserialize;
use tracing::info;

use super::credentials::Credentials;
use crate::ErrorKind;
use crate::client::http::Service;
use crate::client::retry::Failure;
use crate::error::printable;

#[derive(Debug)]
pub(super) struct Signing {
    credentials: Credentials,
    region: Mutex<String>,
    /// The bucket's name if it is at AWS, where the host depends on the region.
    aws_bucket: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Refusal {
    code: String,
    message: String,
    region: Option<String>,
}

impl Signing {
    pub(super) fn new(credentials: Credentials, region: &str, aws_bucket: Option<String>) -> Self {
        Self { credentials, region: Mutex::new(region.into()), aws_bucket }
    }

    fn region(&self) -> MutexGuard<'_, String> {
        self.region.lock().expect("no holder panics")
    }

    async fn prepare(&self, request: &mut Parts) -> Result<(), Failure> {
        let unsignable =
            |why: String| Failure::fatal(ErrorKind::Settings, format_args!("cannot sign: {why}"));
        let region = self.region().clone();
        if let Some(bucket) = &self.aws_bucket {
            let mut parts = request.uri.clone().into_parts();
            let root = aws_root(bucket, &region).parse::<Uri>();
            parts.authority = root.ok().and_then(|root| root.into_parts().authority);
            request.uri = Uri::from_parts(parts).map_err(|error| unsignable(error.to_string()))?;
        }
        let credential = self.credentials.current().await?;
        let signer = RequestSigner::new("s3", &region);
        let context = self.credentials.context();
        let signed = signer.sign_request(context, request, credential.as_deref(), None).await;
        signed.map_err(|error| unsignable(error.to_string()))
    }
}

impl Service for Signing {
    fn sign<'a>(&'a self, request: &'a mut Parts) -> BoxFuture<'a, Result<(), Failure>> {
        self.prepare(request).boxed()
    }

    fn refusal(&self, status: StatusCode, headers: &HeaderMap, body: &[u8]) -> Option<Failure> {
        let refusal: Refusal = quick_xml::de::from_reader(body).unwrap_or_default();
        let stated = headers.get("x-amz-bucket-region").and_then(|value| value.to_str().ok());
        let stated = stated.or(refusal.region.as_deref()).filter(|region| is_region(region));
        let is_misdirected = status == StatusCode::MOVED_PERMANENTLY
            || refusal.code == "AuthorizationHeaderMalformed";
        if let Some(stated) = stated {
            let was = std::mem::replace(&mut *self.region(), stated.into());
            if was != stated {
                info!("the bucket is in {stated}, not in {was}");
            }
            // A request may have been signed before another found the region.
            if was != stated || is_misdirected {
                return Some(Failure::Busy(format!("it says that its region is {stated}"), None));
            }
        }
        let (code, message) = (printable(&refusal.code), printable(&refusal.message));
        let said =
            format!("it answers {status}, {code:.60}: {:.300}", message.trim_end_matches('.'));
        let (kind, advice) = match &*code {
            "ExpiredToken" | "TokenRefreshRequired" if self.credentials.forget() => {
                return Some(Failure::Busy(said, None));
            }
            "RequestTimeout" => return Some(Failure::Busy(said, None)),
            "ExpiredToken" | "TokenRefreshRequired" => (ErrorKind::Denied, "renew the credentials"),
            "SignatureDoesNotMatch" => (ErrorKind::Denied, "check the secret access key"),
            "InvalidAccessKeyId" | "InvalidToken" | "InvalidTokenId" => {
                (ErrorKind::Denied, "check the access key, its session token and AWS_ENDPOINT_URL")
            }
            "RequestTimeTooSkewed" => (ErrorKind::Denied, "set this machine's clock"),
            "AccessDenied" if self.credentials.is_anonymous() => (
                ErrorKind::Denied,
                "the request had no credentials, so set AWS_ACCESS_KEY_ID and \
                 AWS_SECRET_ACCESS_KEY or AWS_PROFILE, or allow the machine's role with \
                 --aws-metadata",
            ),
            "AccessDenied" => {
                (ErrorKind::Denied, "reading needs s3:GetObject, and a prefix s3:ListBucket too")
            }
            "NoSuchBucket" => (ErrorKind::NotFound, "check its name and AWS_ENDPOINT_URL"),
            "NoSuchKey" => (ErrorKind::NotFound, "to fetch a prefix, end it with a slash"),
            "InvalidObjectState" => {
                (ErrorKind::Denied, "restore the object from its archive first")
            }
            _ => return None,
        };
        Some(Failure::fatal(kind, format_args!("{said}; {advice}")))
    }
}

/// Whether `text` can stand in a host's name, as a region does.
pub(super) fn is_region(text: &str) -> bool {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'-' || byte == b'_';
    (1..64).contains(&text.len()) && text.bytes().all(is_plain)
}

/// The URL of a bucket at AWS. A name that its certificate would not cover goes in the path.
pub(super) fn aws_root(bucket: &str, region: &str) -> String {
    let domain = if region.starts_with("cn-") { "amazonaws.com.cn" } else { "amazonaws.com" };
    if bucket.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-')) {
        format!("https://{bucket}.s3.{region}.{domain}")
    } else {
        format!("https://s3.{region}.{domain}/{bucket}")
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::SourceOptions;

    #[tokio::test]
    async fn requests_to_aws_move_to_the_region_that_it_names() {
        let mut options = SourceOptions::default();
        let keys = [("AWS_ACCESS_KEY_ID", "id"), ("AWS_SECRET_ACCESS_KEY", "secret")];
        options.accounts.variables = Some(Arc::new(keys.map(|(a, b)| (a.into(), b.into())).into()));
        for (bucket, region, moved) in [
            ("data", "eu-west-3", "https://data.s3.eu-west-3.amazonaws.com/k"),
            ("a.b", "cn-north-1", "https://s3.cn-north-1.amazonaws.com.cn/a.b/k"),
            ("data", "x.example/", "https://data.s3.us-east-1.amazonaws.com/k"),
        ] {
            let credentials = Credentials::new(&options).unwrap();
            let signing = Signing::new(credentials, "us-east-1", Some(bucket.into()));
            let mut headers = HeaderMap::new();
            headers.insert("x-amz-bucket-region", region.parse().unwrap());
            signing.refusal(StatusCode::MOVED_PERMANENTLY, &headers, b"");
            let request = http::Request::get(aws_root(bucket, "us-east-1") + "/k").body(());
            let mut request = request.unwrap().into_parts().0;
            signing.prepare(&mut request).await.unwrap();
            assert_eq!(request.uri, moved);
            let scope = format!("/{}/s3/", signing.region());
            assert!(request.headers["authorization"].to_str().unwrap().contains(&scope));
        }
    }
}
