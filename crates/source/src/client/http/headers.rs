//! What the headers of a response say: which bytes, of which version, and when to come back.

use std::time::{Duration, SystemTime};

use reqwest::header::{self, HeaderMap, HeaderName};

use crate::error::printable;
use crate::{SourceError, wire};

/// The value of a header. Repeats are joined, so they cannot pass for a single value.
pub(super) fn text(headers: &HeaderMap, name: HeaderName) -> Option<String> {
    let values = headers.get_all(name).iter();
    let mut values: Vec<_> =
        values.map(|value| String::from_utf8_lossy(value.as_bytes().trim_ascii())).collect();
    values.dedup();
    Some(printable(&values.join(", "))).filter(|text| !text.is_empty())
}

/// Unlike `parse`, this takes no sign.
fn number(text: &str) -> Option<u64> {
    let text = text.trim();
    text.bytes().all(|byte| byte.is_ascii_digit()).then(|| text.parse().ok())?
}

/// The bytes `start..end` of an object of `total`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct ContentRange {
    pub(super) start: u64,
    pub(super) end: u64,
    pub(super) total: u64,
}

impl ContentRange {
    /// Reads `bytes FIRST-LAST/TOTAL`, if that is a range of at least a byte within the total.
    pub(super) fn parse(text: &str) -> Option<Self> {
        let (unit, rest) = text.trim().split_once([' ', '='])?;
        let (range, total) = rest.split_once('/')?;
        let (first, last) = range.split_once('-')?;
        let (start, last, total) = (number(first)?, number(last)?, number(total)?);
        let sound = start <= last && last < total && total <= wire::MAX_BITS / 8;
        (sound && unit.eq_ignore_ascii_case("bytes")).then(|| Self { start, end: last + 1, total })
    }
}

/// How long `Retry-After` asks for. A date is measured on the origin's own clock, if it shows one.
pub(super) fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let date = |name| httpdate::parse_http_date(&text(headers, name)?).ok();
    number(&text(headers, header::RETRY_AFTER)?).map(Duration::from_secs).or_else(|| {
        let now = date(header::DATE).unwrap_or_else(SystemTime::now);
        date(header::RETRY_AFTER)?.duration_since(now).ok()
    })
}

/// What tells one version of an object from another.
#[derive(Clone, Debug, Default)]
pub(super) struct Validators {
    /// Without the mark of weakness, which caches add and drop.
    etag: Option<String>,
    weak: bool,
    modified: Option<String>,
}

impl Validators {
    pub(super) fn of(headers: &HeaderMap) -> Self {
        let etag = text(headers, header::ETAG);
        Self {
            weak: etag.as_ref().is_none_or(|etag| etag.starts_with("W/")),
            etag: etag.map(|etag| etag.trim_start_matches("W/").into()),
            modified: text(headers, header::LAST_MODIFIED),
        }
    }

    /// If a change could go unnoticed, what the origin lacks and what is relied on.
    pub(super) fn weakness(&self) -> Option<&'static str> {
        self.weak.then_some(match (&self.etag, &self.modified) {
            (Some(_), _) => "gives only a weak ETag, so that, its date and its length",
            (None, Some(_)) => "gives no ETag, so its date and length",
            (None, None) => "gives no ETag and no date, so its length alone",
        })
    }

    /// The date counts only without a strong tag: copies of one object may differ in it.
    fn relied_on(&self) -> [(&'static str, Option<&str>); 2] {
        [("ETag", self.etag.as_deref()), ("date", self.modified.as_deref().filter(|_| self.weak))]
    }

    pub(super) fn version(&self) -> String {
        let named = |(name, value): (&str, Option<&str>)| Some(format!("{name} {}", value?));
        let text = self.relied_on().into_iter().filter_map(named).collect::<Vec<_>>().join(", ");
        if text.is_empty() {
            super::UNVERSIONED.into()
        } else if text.is_ascii() && text.len() <= wire::MAX_VERSION_BYTES {
            text
        } else {
            format!("headers-{:.32}", blake3::hash(text.as_bytes()).to_hex().as_str())
        }
    }

    /// Fails unless `now` repeats all that is relied on.
    pub(super) fn check(&self, now: &Self) -> Result<(), SourceError> {
        for ((name, then), now) in self.relied_on().into_iter().zip([&now.etag, &now.modified]) {
            if let Some(then) = then.filter(|&then| Some(then) != now.as_deref()) {
                let now = now.as_deref().unwrap_or("missing");
                return Err(SourceError::changed(format_args!(
                    "its {name} was {then}, and is {now}"
                )));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests;
