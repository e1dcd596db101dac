//! URLs and headers as users give them. Either may hold a secret, so neither prints one, and no
//! error repeats the text that it refuses.

use std::fmt::{self, Write};
use std::str::FromStr;

use reqwest::Url;
use reqwest::header::{self, HeaderName, HeaderValue};

use crate::{ObjectName, ParseError};

/// An `http` or `https` URL. It prints without its user, password and query.
#[derive(Clone, PartialEq, Eq)]
pub struct SourceUrl(Url);

impl SourceUrl {
    /// The whole URL, secrets included.
    pub fn expose(&self) -> &str {
        self.0.as_str()
    }

    /// The URL without its user, its password, and the query parameters with which the large
    /// stores sign. What is left says which object is meant, and stays the same when signed anew.
    pub(in crate::client) fn unsigned(&self) -> String {
        const PREFIXES: [&str; 3] = ["x-amz-", "x-goog-", "x-oss-"];
        const NAMES: &str = "signature expires awsaccesskeyid googleaccessid key-pair-id policy \
            sig se st sp spr sr sv skoid sktid skt ske sks skv";
        let signs = |name: &str| {
            PREFIXES.iter().any(|prefix| name.starts_with(prefix))
                || NAMES.split(' ').any(|known| name == known)
        };
        let pairs = self.0.query().unwrap_or_default().split('&');
        let name = |pair: &str| pair.split('=').next().unwrap_or_default().to_lowercase();
        let is_signed = pairs.clone().map(name).any(|it| it == "sig" || it.ends_with("signature"));
        let kept: Vec<_> = pairs.filter(|pair| !(is_signed && signs(&name(pair)))).collect();
        format!("{}{}?{}", self.0.origin().ascii_serialization(), self.0.path(), kept.join("&"))
    }

    /// The URL of `name` under this one, with the same query.
    pub(super) fn object(&self, name: Option<&ObjectName>) -> Url {
        let mut url = self.0.clone();
        let Some(name) = name else { return url };
        let mut path = format!("{}/", url.path().trim_end_matches('/'));
        // Escaping more than URLs require keeps `+`, `;` and `%` from meaning anything to an origin.
        for byte in name.as_str().bytes() {
            if byte.is_ascii_alphanumeric() || b"/-._~".contains(&byte) {
                path.push(byte.into());
            } else {
                write!(path, "%{byte:02X}").expect("a string takes any text");
            }
        }
        url.set_path(&path);
        url
    }
}

impl FromStr for SourceUrl {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let bad = |why: &dyn fmt::Display| {
            ParseError(format!("bad source URL: {why}; write it like https://host/path"))
        };
        let url = Url::parse(text.trim()).map_err(|error| bad(&error))?;
        match url.scheme() {
            "http" | "https" => Ok(Self(url)),
            "s3" | "gs" => Err(bad(&"a bucket is read by its public or presigned https URL")),
            _ => Err(bad(&"it must start with http:// or https://")),
        }
    }
}

impl fmt::Display for SourceUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Some servers carry a session after a semicolon.
        let path = self.0.path().split(';').next().unwrap_or_default();
        write!(f, "{}{path}", self.0.origin().ascii_serialization())
    }
}

impl fmt::Debug for SourceUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// A request header, parsed from `Name: value`. `Debug` hides the value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    pub(super) name: HeaderName,
    pub(super) value: HeaderValue,
}

impl Header {
    /// The text that [`FromStr`] reads back, secret included.
    pub fn expose(&self) -> String {
        format!("{}: {}", self.name, String::from_utf8_lossy(self.value.as_bytes()))
    }
}

impl FromStr for Header {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        const OURS: [HeaderName; 5] = [
            header::RANGE,
            header::IF_RANGE,
            header::ACCEPT_ENCODING,
            header::CONTENT_LENGTH,
            header::TRANSFER_ENCODING,
        ];
        let bad = |why: &str| ParseError(format!("bad header: {why}"));
        let (name, value) = text.split_once(':').ok_or_else(|| bad("write it as 'Name: value'"))?;
        let name = HeaderName::from_str(name.trim())
            .map_err(|_| bad("the part before the colon is not a header's name"))?;
        if OURS.contains(&name) {
            return Err(bad(&format!("{name} would change which bytes come back; leave it out")));
        }
        let mut value = HeaderValue::from_bytes(value.trim().as_bytes())
            .map_err(|_| bad("its value holds a line break or another control character"))?;
        value.set_sensitive(true);
        Ok(Self { name, value })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_signature_is_left_out_of_what_names_an_object() {
        for (query, kept) in [
            ("id=A&se=1", "id=A&se=1"),
            ("versionId=7&X-Amz-Date=1&X-Amz-Signature=f00", "versionId=7"),
            ("AWSAccessKeyId=k&Signature=s&Expires=9", ""),
            ("snapshot=2&sv=1&se=9&sig=s", "snapshot=2"),
        ] {
            let url: SourceUrl = format!("https://me:pw@host.example/a?{query}").parse().unwrap();
            assert_eq!(url.unsigned(), format!("https://host.example/a?{kept}"));
        }
    }
}
