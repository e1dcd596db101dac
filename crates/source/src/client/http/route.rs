//! Getting an answer to one range request: redirects, credentials and statuses.
//!
//! Where redirects end is remembered, to save their requests, and forgotten at the first trouble
//! there, since that may be a signed URL that has expired. Credentials go only to the scheme, host
//! and port that the user named, and once a chain has left those they stay behind for good. Of a
//! URL that a redirect gave, messages show only the host: the rest may be a signature.

use std::error::Error;
use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard};

use reqwest::header::{ACCEPT_ENCODING, CONTENT_ENCODING, LOCATION, RANGE};
use reqwest::{Method, RequestBuilder, Response, StatusCode, Url};

use super::Http;
use super::headers::{retry_after, text};
use crate::client::Meter;
use crate::client::retry::{Failure, Retry};
use crate::error::printable;
use crate::{ErrorKind, ObjectName};

/// More than any real chain, and few enough to end a loop cheaply.
const MAX_REDIRECTS: usize = 10;

/// How often in a row the end of a chain may refuse us before that is final: once for a remembered
/// URL, and twice for fresh ones that expired on the way.
const MAX_RESOLVES: usize = 3;

#[derive(Clone)]
struct Hop {
    url: Url,
    /// The chain has not left the user's origin.
    at_home: bool,
}

/// The way to one object.
pub(super) struct Route {
    pub(super) http: Arc<Http>,
    pub(super) meter: Arc<Meter>,
    name: Option<ObjectName>,
    start: Hop,
    remembered: Mutex<Option<Hop>>,
}

impl Route {
    pub(super) fn new(http: Arc<Http>, name: Option<&ObjectName>, meter: Arc<Meter>) -> Self {
        let start = Hop { url: http.url.object(name), at_home: true };
        Self { http, meter, name: name.cloned(), start, remembered: Mutex::default() }
    }

    /// Asks for `bytes`. The response is not encoded, and its status is 200, 206 or 416.
    pub(super) async fn get(
        &self,
        bytes: Range<u64>,
        retry: &Retry<'_>,
    ) -> Result<Response, Failure> {
        let mut resolves = 0;
        loop {
            resolves += 1;
            let followed = self.follow(self.shortcut(), &bytes, retry).await;
            *self.remembered() = None;
            let (hop, response) = followed?;
            let status = response.status().as_u16();
            if matches!(status, 200 | 206 | 416) {
                *self.remembered() = Some(hop);
                return unencoded(response);
            }
            let may_have_expired = hop.url != self.start.url && matches!(status, 400..=404 | 410);
            if !may_have_expired || resolves == MAX_RESOLVES {
                return Err(self.refusal(&hop, &response));
            }
        }
    }

    /// Sends `HEAD` to where the last range came from, once.
    pub(super) async fn head(&self, retry: &Retry<'_>) -> Result<Response, Failure> {
        self.send(self.request(Method::HEAD, &self.shortcut()), retry).await
    }

    fn shortcut(&self) -> Hop {
        self.remembered().clone().unwrap_or_else(|| self.start.clone())
    }

    fn request(&self, method: Method, hop: &Hop) -> RequestBuilder {
        let request = self.http.client.request(method, hop.url.clone());
        let request = request.header(ACCEPT_ENCODING, "identity");
        if hop.at_home { request.headers(self.http.headers.clone()) } else { request }
    }

    async fn send(&self, request: RequestBuilder, retry: &Retry<'_>) -> Result<Response, Failure> {
        let sent = retry.within(request.send()).await;
        if !matches!(&sent, Ok(Err(error)) if error.is_connect() || error.is_builder()) {
            self.meter.pay(0, 1);
        }
        Ok(sent??)
    }

    fn remembered(&self) -> MutexGuard<'_, Option<Hop>> {
        self.remembered.lock().expect("no holder panics")
    }

    async fn follow(
        &self,
        mut hop: Hop,
        bytes: &Range<u64>,
        retry: &Retry<'_>,
    ) -> Result<(Hop, Response), Failure> {
        for _ in 0..=MAX_REDIRECTS {
            let range = format!("bytes={}-{}", bytes.start, bytes.end - 1);
            let response =
                self.send(self.request(Method::GET, &hop).header(RANGE, range), retry).await?;
            if !matches!(response.status().as_u16(), 301..=303 | 307 | 308) {
                return Ok((hop, response));
            }
            hop = self.redirect(&hop, &response)?;
        }
        let why = format!("it redirects more than {MAX_REDIRECTS} times in a row; check the URL");
        Err(Failure::fatal(ErrorKind::Protocol, why))
    }

    fn redirect(&self, from: &Hop, response: &Response) -> Result<Hop, Failure> {
        let bad = |to| Failure::fatal(ErrorKind::Protocol, format_args!("it redirects {to}"));
        let location = response.headers().get(LOCATION);
        let mut url = location
            .and_then(|location| from.url.join(str::from_utf8(location.as_bytes()).ok()?).ok())
            .ok_or_else(|| bad("without saying where to"))?;
        match (from.url.scheme(), url.scheme()) {
            (_, "https") | ("http", "http") => {}
            (_, "http") => return Err(bad("from https to plain http, which is not followed")),
            _ => return Err(bad("to something other than an http or https URL")),
        }
        let home = &self.start.url;
        let at_home = from.at_home && url.origin() == home.origin();
        if at_home && url.username().is_empty() {
            // These fail only on a URL with no host.
            let _ = (url.set_username(home.username()), url.set_password(home.password()));
        }
        Ok(Hop { url, at_home })
    }

    fn refusal(&self, hop: &Hop, response: &Response) -> Failure {
        let status = response.status();
        let who = if hop.url == self.start.url {
            "it".into()
        } else {
            format!("{}, where it redirects,", hop.url.origin().ascii_serialization())
        };
        let about = self.name.as_ref().map(|name| format!(" for {:?}", name.as_str()));
        let said = format!("{who} answers {status}{}", about.unwrap_or_default());
        let (kind, advice) = match status.as_u16() {
            408 | 425 | 429 | 500 | 502..=504 | 520..=524 => {
                return Failure::Busy(said, retry_after(response.headers()));
            }
            404 | 410 => (ErrorKind::NotFound, "there is no such object"),
            401 | 403 if !hop.at_home => {
                (ErrorKind::Denied, "credentials do not follow a redirect, so give the final URL")
            }
            401 | 403 => (ErrorKind::Denied, "check --header, or whether a signed URL has expired"),
            _ if status == StatusCode::PROXY_AUTHENTICATION_REQUIRED => {
                (ErrorKind::Denied, "check the user and password in the proxy variable")
            }
            _ => (ErrorKind::Protocol, "check the URL and any --header"),
        };
        Failure::fatal(kind, format_args!("{said}; {advice}"))
    }
}

fn unencoded(response: Response) -> Result<Response, Failure> {
    let has_data = response.status().is_success();
    match text(response.headers(), CONTENT_ENCODING) {
        Some(coding) if has_data && !coding.eq_ignore_ascii_case("identity") => {
            let why = format!(
                "it sends Content-Encoding {coding:?} though asked for identity, so its ranges \
                 may not be those of the file; serve the object without that header"
            );
            Err(Failure::fatal(ErrorKind::Protocol, why))
        }
        _ => Ok(response),
    }
}

/// Only the innermost cause is told, since the outer ones repeat the URL.
impl From<reqwest::Error> for Failure {
    fn from(error: reqwest::Error) -> Self {
        let error = error.without_url();
        let mut cause: &(dyn Error + 'static) = &error;
        loop {
            let wrapped = cause.downcast_ref::<io::Error>().and_then(io::Error::get_ref);
            let Some(inner) = wrapped.map(|inner| inner as _).or(cause.source()) else { break };
            cause = inner;
        }
        let said = printable(&cause.to_string());
        match cause.downcast_ref() {
            Some(rustls::Error::InvalidCertificate(_)) => Self::fatal(
                ErrorKind::Denied,
                format_args!(
                    "{said}; if it is self-signed or from a private authority, use --ca-file"
                ),
            ),
            Some(_) if error.is_connect() => Self::fatal(
                ErrorKind::Protocol,
                format_args!("the TLS handshake failed ({said}); check that the port speaks https"),
            ),
            _ if error.is_builder() => Self::fatal(ErrorKind::Settings, said),
            _ if error.is_connect() => Self::Broken(format!("cannot connect: {said}")),
            _ => Self::Broken(format!("the connection failed: {said}")),
        }
    }
}
