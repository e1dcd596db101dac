//! A repository on a Hugging Face hub.
//!
//! The revision is resolved to a commit once, and the listing and every read name that commit.

use std::{io, sync::Arc};

use futures_util::future::{BoxFuture, FutureExt, ready};
use http::header::{AUTHORIZATION, HeaderMap, HeaderValue, LINK};
use http::{StatusCode, request::Parts};
use serde::{Deserialize, de::DeserializeOwned};

use super::accounts::Accounts;
use super::http::{Http, Service};
use super::meter::Meter;
use super::options::SourceOptions;
use super::retry::Failure;
use super::url::escape;
use crate::client::tree::{Entry, HubUrl, ListingBuilder};
use crate::error::printable;
use crate::{Algorithm, Digest, ErrorKind, ObjectName, Provenance, SourceError, SourceUrl};

const ENDPOINT: &str = "https://huggingface.co";

/// A page has 1,000 files. The description of a revision names every file of the repository.
const MAX_PAGE_BYTES: u64 = 16 << 20;
const MAX_REVISION_BYTES: u64 = 256 << 20;

#[derive(Debug)]
pub(super) struct Hub {
    pub(super) http: Arc<Http>,
    pub(super) url: HubUrl,
    /// With no slash at its end.
    endpoint: String,
}

#[derive(Deserialize)]
struct Revision {
    sha: String,
}

#[derive(Deserialize)]
struct Item {
    r#type: String,
    path: String,
    size: Option<u64>,
    oid: Option<String>,
    lfs: Option<LargeFile>,
}

#[derive(Deserialize)]
struct LargeFile {
    oid: Option<String>,
    size: u64,
}

impl Hub {
    pub(super) fn new(url: &HubUrl, options: &SourceOptions) -> Result<Self, SourceError> {
        let endpoint = options.accounts.variable("HF_ENDPOINT").unwrap_or_else(|| ENDPOINT.into());
        let home: SourceUrl = endpoint.parse().map_err(|error| {
            SourceError::new(ErrorKind::Settings, format_args!("HF_ENDPOINT: {error}"))
        })?;
        let access = Access { token: token(&options.accounts)? };
        let http = Arc::new(Http::new(&home, options, Some(Arc::new(access)))?);
        let endpoint = home.expose().trim_end_matches('/').into();
        Ok(Self { http, url: url.clone(), endpoint })
    }

    fn at(&self, path: std::fmt::Arguments<'_>) -> Result<SourceUrl, SourceError> {
        let url = format!("{}/{path}", self.endpoint).parse();
        url.map_err(|error| SourceError::new(ErrorKind::Protocol, error))
    }

    /// Where the file at `path` is read from.
    pub(super) fn file(&self, commit: &str, path: &ObjectName) -> Result<SourceUrl, SourceError> {
        let HubUrl { kind, repository, .. } = &self.url;
        let kind = if *kind == "models" { String::new() } else { format!("{kind}/") };
        Ok(self.at(format_args!("{kind}{repository}/resolve/{commit}"))?.object(Some(path)))
    }

    /// Lists the repository, and says at which commit.
    pub(super) async fn list(
        &self,
        listing: &mut ListingBuilder<'_>,
        meter: &Arc<Meter>,
    ) -> Result<String, SourceError> {
        let api = format!("api/{}/{}", self.url.kind, self.url.repository);
        let mut commit = self.url.revision.clone();
        if !is_commit(&commit) {
            let url = self.at(format_args!("{api}/revision/{}", escape(&commit)))?;
            let answer = self.http.get(&url, MAX_REVISION_BYTES, meter).await?;
            commit = Some(parse::<Revision>(&answer.body)?.sha)
                .filter(|commit| is_commit(commit))
                .ok_or_else(|| unexpected("the revision's commit is not hexadecimal digits"))?;
        }
        let mut next = Some("recursive=true".to_owned());
        while let Some(query) = next {
            listing.turn_page()?;
            let url = self.at(format_args!("{api}/tree/{commit}?{query}"))?;
            let page = self.http.get(&url, MAX_PAGE_BYTES, meter).await?;
            add_page(&page.body, listing)?;
            next = next_query(&page.headers);
            if next.as_ref() == Some(&query) {
                return Err(unexpected("a page of the listing leads to itself"));
            }
        }
        Ok(commit)
    }
}

/// Adds the files of one page to `listing`.
pub(super) fn add_page(body: &[u8], listing: &mut ListingBuilder<'_>) -> Result<(), SourceError> {
    parse::<Vec<Item>>(body)?.into_iter().try_for_each(|item| item.add_to(listing))
}

impl Item {
    fn add_to(self, listing: &mut ListingBuilder<'_>) -> Result<(), SourceError> {
        if self.r#type == "directory" {
            return Ok(());
        }
        let Some(path) = listing.admit(&self.path)? else { return Ok(()) };
        // The same 64 digits mean the content's SHA-256 in one place, and a git blob id in the other.
        let (id, bytes, algorithms) = match (&*self.r#type, self.lfs, self.size) {
            ("file", Some(lfs), _) => (lfs.oid, lfs.size, &[Algorithm::Sha256][..]),
            ("file", None, Some(size)) => {
                (self.oid, size, &[Algorithm::GitSha1, Algorithm::GitSha256][..])
            }
            _ => return Err(ListingBuilder::refusal(&self.path, "it is not a regular file")),
        };
        let id = id.unwrap_or_default().to_lowercase();
        let digest =
            algorithms.iter().find_map(|&it| Digest::from_hex(it, &id, Provenance::Listing));
        // A gated repository may mask its ids.
        let mut entry = Entry::new(path, bytes, if digest.is_some() { &id } else { "" });
        entry.digest = digest.map(Box::new);
        listing.push(entry)
    }
}

fn is_commit(text: &str) -> bool {
    matches!(text.len(), 40 | 64) && text.bytes().all(|it| matches!(it, b'0'..=b'9' | b'a'..=b'f'))
}

fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T, SourceError> {
    serde_json::from_slice(body).map_err(|error| unexpected(&error.to_string()))
}

fn unexpected(how: &str) -> SourceError {
    let how = printable(how);
    let message = format!("it does not answer as a hub does ({how:.200}); check HF_ENDPOINT");
    SourceError::new(ErrorKind::Protocol, message)
}

/// The query of the next page. The rest of its link is not used: a mirror passes on the hub's own.
pub(super) fn next_query(headers: &HeaderMap) -> Option<String> {
    let values = headers.get_all(LINK).iter().filter_map(|value| value.to_str().ok());
    values.flat_map(|value| value.split('<').skip(1)).find_map(|link| {
        let (url, parameters) = link.split_once('>')?;
        let is_next = parameters.replace(['"', ' '], "").contains("rel=next");
        is_next.then(|| url.split_once('?').map_or("", |(_, query)| query).into())
    })
}

/// The token that Hugging Face's own clients would use.
fn token(accounts: &Accounts) -> Result<Option<HeaderValue>, SourceError> {
    let bad = |why: String| SourceError::new(ErrorKind::Settings, why);
    let given =
        accounts.variable("HF_TOKEN").or_else(|| accounts.variable("HUGGING_FACE_HUB_TOKEN"));
    let path = accounts.path("HF_TOKEN_PATH").or_else(|| Some(accounts.hub_home()?.join("token")));
    let text = match (given, path) {
        (Some(text), _) => text,
        (None, Some(path)) => match std::fs::read_to_string(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => String::new(),
            read => {
                read.map_err(|error| bad(format!("cannot read the token {path:?}: {error}")))?
            }
        },
        (None, None) => String::new(),
    };
    let text = text.trim_start_matches('\u{feff}').trim();
    let mut value = HeaderValue::try_from(format!("Bearer {text}"))
        .map_err(|_| bad("the Hugging Face token holds a control character".into()))?;
    value.set_sensitive(true);
    Ok(Some(value).filter(|_| !text.is_empty()))
}

/// The hub's way of admitting and refusing. Its rate limits use standard headers, which every
/// request obeys.
#[derive(Debug)]
struct Access {
    token: Option<HeaderValue>,
}

impl Service for Access {
    fn sign<'a>(&'a self, request: &'a mut Parts) -> BoxFuture<'a, Result<(), Failure>> {
        if let Some(token) = &self.token {
            request.headers.entry(AUTHORIZATION).or_insert_with(|| token.clone());
        }
        ready(Ok(())).boxed()
    }

    fn refusal(&self, status: StatusCode, headers: &HeaderMap, _: &[u8]) -> Option<Failure> {
        let header = |name| headers.get(name).and_then(|value| value.to_str().ok());
        let token = match self.token {
            Some(_) => "check that the token is valid and may read it",
            None => "no token was found, so set HF_TOKEN",
        };
        let (kind, why) = match (status.as_u16(), header("x-error-code").unwrap_or_default()) {
            (402, _) => (
                ErrorKind::Denied,
                "the account's download allowance is used up; wait until it renews, or use the \
                 token of another plan"
                    .into(),
            ),
            (_, "GatedRepo") => (
                ErrorKind::Denied,
                format!("the repository is gated: accept its terms on its page; and {token}"),
            ),
            (_, "RevisionNotFound") => {
                (ErrorKind::NotFound, "the repository has no such branch, tag or commit".into())
            }
            (_, "EntryNotFound") => (ErrorKind::NotFound, "the commit has no such file".into()),
            (_, "RepoNotFound") | (401 | 404, _) => (
                if status == StatusCode::NOT_FOUND {
                    ErrorKind::NotFound
                } else {
                    ErrorKind::Denied
                },
                format!(
                    "there is no such repository, or it is private: check its name (a data set is \
                     hf://datasets/ORG/NAME); and {token}"
                ),
            ),
            (403, _) => (ErrorKind::Denied, format!("access is refused; {token}")),
            _ => return None,
        };
        let said = header("x-error-message").map(|said| format!(": {:.300}", printable(said)));
        let said = said.unwrap_or_default();
        Some(Failure::fatal(kind, format_args!("{why} (it answers {status}{said})")))
    }
}
