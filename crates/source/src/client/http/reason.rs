//! An origin's own reason for a refusal, out of the headers and the start of the body.
//!
//! Origins like to quote the request, so whatever in it may be a secret is blanked out.

use http::request::Parts;
use http::{HeaderMap, header};
use percent_encoding::percent_decode_str;
use serde_json::Value;

use super::headers::text;
use crate::error::printable;

/// Enough for a code and two sentences.
const MAX_CHARS: usize = 300;

/// Shorter parts of a request are too common in plain text to blank out, and too short for secrets.
const MIN_SECRET_BYTES: usize = 6;

/// The words of a refusal of `request`, if it has any. With `hide_path`, the path is a secret too.
pub(super) fn reason(
    headers: &HeaderMap,
    body: &[u8],
    request: &Parts,
    hide_path: bool,
) -> Option<String> {
    let body = String::from_utf8_lossy(body);
    let body = body.trim_start_matches('\u{feff}').trim();
    let first = |names: &[&str]| names.iter().find_map(|name| text(headers, *name));
    let kind = text(headers, header::CONTENT_TYPE).unwrap_or_else(|| "text/plain".into());
    let (code, message) = if body.starts_with('<') {
        (element(body, "Code"), element(body, "Message"))
    } else if let Ok(json @ Value::Object(_)) = serde_json::from_str(body) {
        (
            field(&json, &["code"]),
            field(&json, &["message", "detail", "error_description", "error"]),
        )
    } else {
        let is_prose = kind.starts_with("text/plain") && !body.contains(['\u{fffd}', '\0']);
        (None, body.lines().next().filter(|_| is_prose).map(String::from))
    };
    let code = code.or_else(|| first(&["x-error-code", "x-ms-error-code", "x-amz-error-code"]));
    let message = message.or_else(|| first(&["x-error-message", "x-amz-error-message"]));
    let region = element(body, "Region").or_else(|| first(&["x-amz-bucket-region"]));
    let endpoint = element(body, "Endpoint").map(|host| format!("endpoint {host}"));
    let is_misdirected = code.as_deref().is_none_or(|code| {
        ["Redirect", "Malformed", "Location", "Parameters"].iter().any(|it| code.contains(it))
    });
    let region = region.filter(|_| is_misdirected).map(|region| format!("region {region}"));
    let said = [code, message].into_iter().flatten().collect::<Vec<_>>().join(": ");
    let all = [Some(said).filter(|said| !said.is_empty()), region, endpoint];
    let mut all = all.into_iter().flatten().collect::<Vec<_>>().join("; ");
    for secret in secrets(request, hide_path) {
        all = all.replace(&secret, "…");
    }
    let words = all.split_whitespace().collect::<Vec<_>>().join(" ");
    Some(printable(&words).chars().take(MAX_CHARS).collect::<String>()).filter(|it| !it.is_empty())
}

/// The text of the first XML element called `name`.
fn element(xml: &str, name: &str) -> Option<String> {
    let text = xml.split_once(&format!("<{name}>"))?.1.split_once('<')?.0;
    let entities =
        [("&lt;", "<"), ("&gt;", ">"), ("&quot;", "\""), ("&apos;", "'"), ("&amp;", "&")];
    Some(entities.iter().fold(text.to_owned(), |text, (from, to)| text.replace(from, to)))
}

/// The first of `names` that holds text, at the top or under `error` or `errors`.
fn field(json: &Value, names: &[&str]) -> Option<String> {
    let places = [json, &json["error"], &json["errors"][0]];
    let mut values = places.into_iter().flat_map(|place| names.iter().map(move |it| &place[*it]));
    values.find_map(Value::as_str).map(String::from)
}

/// Longest first, so that no part of one is left behind.
fn secrets(request: &Parts, hide_path: bool) -> Vec<String> {
    let sensitive = request.headers.values().filter(|value| value.is_sensitive());
    let sensitive: Vec<_> = sensitive.map(|it| String::from_utf8_lossy(it.as_bytes())).collect();
    let in_headers = sensitive.iter().flat_map(|value| value.split([' ', ',', ';', '=']));
    let pairs = request.uri.query().unwrap_or_default().split('&');
    let in_query = pairs.map(|pair| pair.split_once('=').map_or(pair, |(_, value)| value));
    let path = request.uri.path();
    let hidden = if hide_path { path } else { path.split_once(';').unwrap_or_default().1 };
    let parts = in_headers.chain(in_query).chain(hidden.split(['/', ';', '=']));
    let mut secrets: Vec<_> = parts
        .flat_map(|part| [part.to_owned(), percent_decode_str(part).decode_utf8_lossy().into()])
        .filter(|part| part.len() >= MIN_SECRET_BYTES && part != "Bearer")
        .collect();
    secrets.sort_by_key(|secret| std::cmp::Reverse(secret.len()));
    secrets
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{headers, seeded};

    fn told(lines: &str, body: &str) -> Option<String> {
        let mut token = http::HeaderValue::from_static("Bearer SECRET-1");
        token.set_sensitive(true);
        let request = http::Request::get("http://host/SECRET-2?sig=SECRET%2B3");
        let (request, ()) = request.header("authorization", token).body(()).unwrap().into_parts();
        reason(&headers(lines), body.as_bytes(), &request, true)
    }

    #[test]
    fn reasons_as_services_give_them() {
        for (lines, body, expected) in [
            (
                "x-amz-bucket-region: eu-west-1",
                "<?xml?>\n<Error><Code>PermanentRedirect</Code><Message>Use &quot;this&quot;.\
                 </Message><Endpoint>b.example</Endpoint></Error>",
                "PermanentRedirect: Use \"this\".; region eu-west-1; endpoint b.example",
            ),
            ("x-ms-error-code: BlobArchived", "", "BlobArchived"),
            ("x-error-code: GatedRepo", r#"{"error": "Ask first"}"#, "GatedRepo: Ask first"),
            ("", r#"{"errors": [{"code": "DENIED", "message": "No"}]}"#, "DENIED: No"),
            ("", r#"{"error": {"code": 403, "message": "No\nbilling"}}"#, "No billing"),
            ("", "bad SECRET-1 or SECRET+3 for /SECRET-2\nmore", "bad … or … for /…"),
        ] {
            assert_eq!(told(lines, body).as_deref(), Some(expected));
        }
        assert_eq!(told("content-type: text/html", "<html><h1>403 Forbidden</h1></html>"), None);
        assert_eq!(told("content-type: image/png", "PNG"), None);
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn any_body_gives_short_plain_words_without_secrets(
            body in r#"(<Code>|</Code>|<Message>|\{"error":"|"\}|SECRET-1|SECRET%2B3|é{200}|\x1b|<){0,8}"#
        ) {
            let said = told("", &body).unwrap_or_default();
            prop_assert!(said.chars().count() <= MAX_CHARS);
            prop_assert!(!said.contains("SECRET") && !said.contains(char::is_control));
        }
    }
}
