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
