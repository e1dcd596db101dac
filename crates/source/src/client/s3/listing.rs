//! The keys under a prefix, by `ListObjectsV2`.

use std::sync::Arc;

use percent_encoding::percent_decode_str;
use serde::Deserialize;

use super::Bucket;
use crate::client::meter::Meter;
use crate::client::tree::{Entry, ListingBuilder};
use crate::client::url::escape;
use crate::error::printable;
use crate::{ErrorKind, SourceError};

/// Room for 1,000 keys of 1 KiB, escaped.
const MAX_PAGE_BYTES: u64 = 8 << 20;

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Page {
    is_truncated: bool,
    next_continuation_token: Option<String>,
    encoding_type: Option<String>,
    #[serde(default)]
    contents: Vec<Item>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Item {
    key: String,
    size: u64,
    #[serde(default, rename = "ETag")]
    etag: String,
}

impl Bucket {
    pub(in crate::client) async fn list(
        &self,
        listing: &mut ListingBuilder<'_>,
        meter: &Arc<Meter>,
    ) -> Result<(), SourceError> {
        let first = format!("?encoding-type=url&list-type=2&prefix={}", escape(&self.prefix));
        let mut query = first.clone();
        loop {
            listing.turn_page()?;
            let url = self.root.join(&query).expect("an escaped query is a valid reference");
            let body = self.http.get(&url, MAX_PAGE_BYTES, meter).await?.body;
            let Some(token) = add_page(&body, &self.prefix, listing)? else { return Ok(()) };
            let next = format!("{first}&continuation-token={}", escape(&token));
            if std::mem::replace(&mut query, next) == query {
                return Err(unexpected("a page of the listing leads to itself"));
            }
        }
    }
}

/// Adds the files of one page to `listing`, and gives the token of the next.
pub(in crate::client) fn add_page(
    body: &[u8],
    prefix: &str,
    listing: &mut ListingBuilder<'_>,
) -> Result<Option<String>, SourceError> {
    let page: Page = quick_xml::de::from_reader(body).map_err(|it| unexpected(&it.to_string()))?;
    for Item { mut key, size, etag } in page.contents {
        // XML cannot carry every key, so they are asked for escaped. Not every store obliges.
        if page.encoding_type.as_deref() == Some("url") {
            let spaced = key.replace('+', " ");
            let decoded = percent_decode_str(&spaced).decode_utf8();
            key = decoded.map_err(|_| unexpected("a key is not UTF-8"))?.into_owned();
        }
        let path = key.strip_prefix(prefix);
        let path = path.ok_or_else(|| unexpected(&format!("{key:?} is not under the prefix")))?;
        let is_folder_marker = size == 0 && key.ends_with('/');
        if !is_folder_marker && let Some(path) = listing.admit(path)? {
            listing.push(Entry::new(path, size, &etag))?;
        }
    }
    match page.next_continuation_token.filter(|token| !token.is_empty()) {
        None if page.is_truncated => Err(unexpected("the listing breaks off with no next page")),
        token => Ok(token.filter(|_| page.is_truncated)),
    }
}

fn unexpected(how: &str) -> SourceError {
    let how = printable(how);
    let message = format!("it does not answer as S3 does ({how:.200}); check AWS_ENDPOINT_URL");
    SourceError::new(ErrorKind::Protocol, message)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::client::tree::Selection;

    fn paths(inner: &str) -> Result<Vec<String>, SourceError> {
        let selection = Selection::default();
        let mut listing = ListingBuilder::new(&selection)?;
        let page = format!("<ListBucketResult>{inner}</ListBucketResult>");
        add_page(page.as_bytes(), "p/", &mut listing)?;
        Ok(listing.finish(None)?.entries().iter().map(|entry| entry.path.to_string()).collect())
    }

    fn item(key: &str, size: u64) -> String {
        format!("<Contents><Key>{key}</Key><Size>{size}</Size></Contents>")
    }

    const LAST: &str = "<IsTruncated>false</IsTruncated>";

    #[test]
    fn markers_are_skipped_and_a_broken_listing_is_never_taken_for_whole() {
        let page = [item("p/", 0), item("p/d/", 0), item("p/a+b&amp;%41", 0)].concat();
        assert_eq!(paths(&(page + LAST)).unwrap(), ["a+b&%41"]);
        for bad in [
            item("p/a", 1),
            item("p/a", 1) + "<IsTruncated>true</IsTruncated>",
            item("q/a", 1) + LAST,
            item("p/d/", 1) + LAST,
            item("p/../a", 1) + LAST,
        ] {
            assert!(paths(&bad).is_err(), "{bad}");
        }
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn an_escaped_key_reads_back(name in "[a-z +%&<?#é]{1,12}") {
            let key = escape(&format!("p/{name}")).replace("%20", "+");
            let page = item(&key, 1) + LAST + "<EncodingType>url</EncodingType>";
            prop_assert_eq!(paths(&page).unwrap(), [name]);
        }
    }
}
