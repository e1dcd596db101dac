//! The way in for the fuzzer.

use http::{HeaderMap, HeaderName, HeaderValue, Request, StatusCode};

use super::digests::Stated;
use super::headers::{ContentRange, Validators, coding, stated_total, text};
use super::proxy::{Endpoint, Proxies};
use super::reason::reason;
use super::waits::stated_wait;
use crate::client::url::SourceUrl;
use crate::wire;

/// Reads `input` as header lines, an empty line and a body, with every parser that an origin or a
/// proxy variable can reach. Panics if one gives what it promises not to.
pub fn read_as_response(input: &[u8]) {
    let input = String::from_utf8_lossy(input);
    let (head, body) = input.split_once("\n\n").unwrap_or((&input, ""));
    let field = |line: &str| {
        let (name, value) = line.split_once(':')?;
        Some((name.parse::<HeaderName>().ok()?, HeaderValue::from_bytes(value.as_bytes()).ok()?))
    };
    let headers: HeaderMap = head.lines().filter_map(field).take(512).collect();
    let is_short_and_plain = |text: &str| {
        text.len() <= wire::MAX_VERSION_BYTES && text.bytes().all(|it| matches!(it, b' '..=b'~'))
    };

    if let Some(range) = text(&headers, "content-range").as_deref().and_then(ContentRange::parse) {
        assert!(range.start < range.end && range.total.is_none_or(|total| range.end <= total));
        assert_eq!(range.total, stated_total(&headers));
    }
    let validators = Validators::of(&headers);
    assert!(is_short_and_plain(&validators.version()) && validators.check(&validators).is_ok());
    assert!(is_short_and_plain(&validators.normal_version()));
    assert!(coding(&headers).is_none_or(|(name, _)| headers.contains_key(name)));
    let wait = stated_wait(StatusCode::TOO_MANY_REQUESTS, &headers).unwrap_or_default();
    assert!(std::time::Instant::now().checked_add(wait).is_some());
    let mut stated = Stated::default();
    stated.add(StatusCode::OK, &headers);
    assert!(stated.trusted(1).is_none_or(|digest| !stated.contradicts(&digest)));
    let said = reason(&headers, body.as_bytes(), &Request::new(()).into_parts().0, true);
    assert!(!said.unwrap_or_default().contains(char::is_control));

    let base: SourceUrl = "http://host.example/a?b".parse().expect("it is a URL");
    if let Some(url) = text(&headers, "location").and_then(|location| base.join(&location)) {
        assert!(is_short_and_plain(
            &url.identity(text(&headers, "content-disposition").as_deref())
        ));
    }
    let proxies = Proxies::read(|name| text(&headers, name));
    let _ = proxies.to(&Endpoint::new(true, "host.example", 443));
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn no_response_breaks_a_parser(
            input in "((content-range|etag|location|retry-after|ratelimit|repr-digest|all_proxy):\
                      (bytes |W/|http://|[0-9]{1,22}|[-/*;=?#@é ]){0,8}\n){0,4}\n(<Code>|.){0,4}"
        ) {
            super::read_as_response(input.as_bytes());
        }
    }
}
