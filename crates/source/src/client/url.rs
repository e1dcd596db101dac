//! URLs and headers as users give them. Either may hold a secret, so neither prints one, and no
//! error repeats the text that it refuses.

use std::fmt;
use std::str::FromStr;

use http::Uri;
use http::header::{self, HeaderName, HeaderValue};
use percent_encoding::{
    AsciiSet, CONTROLS, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode,
};
use url::{Position, Url};

use super::info::short_identity;
use crate::{ObjectName, ParseError};

/// What a request line cannot carry in a query. All else is sent as it was given, since a signature
/// may cover the very bytes.
const UNSENDABLE: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>');

/// Escaping more than URLs require keeps `+`, `;` and `%` from meaning anything to an origin.
const ESCAPED_IN_NAMES: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// How paths end that name a program, and so do not say which object it serves.
const SCRIPTS: &str = "download dl get fetch php cgi asp aspx ashx jsp do";

/// The parameters with which the large stores sign. Resume state depends on these two lists.
const STORE_PREFIXES: [&str; 3] = ["x-amz-", "x-goog-", "x-oss-"];
const STORE_NAMES: &str = "signature expires awsaccesskeyid googleaccessid key-pair-id policy \
    sig se st sp spr sr sv skoid sktid skt ske sks skv";

/// The parameters that go with Azure's `sig`.
const AZURE_NAMES: &str =
    "se st sp spr sr sv skoid sktid skt ske sks skv ss srt si sip ses sdd saoid suoid scid";

/// Parameters that hold a credential, at other stores, CDNs and servers.
const CREDENTIALS: &str = "sig signature hmac token access_token private_token auth_token authorization \
    auth auth_key api_key apikey jwt __token__ hdnts hdnea temp_url_sig q-signature security-token";

/// Parameters that go with a credential, and say nothing of which object is meant.
const CREDENTIAL_TERMS: &str = "expires expire expiry keyname urlprefix ossaccesskeyid \
    temp_url_expires q-sign-algorithm q-ak q-sign-time \
    q-key-time q-header-list q-url-param-list x-xet-cas-uid";

/// `text` as one part of a path, or as one value of a query.
pub(super) fn escape(text: &str) -> String {
    const ESCAPED: &AsciiSet = &ESCAPED_IN_NAMES.add(b'/');
    utf8_percent_encode(text, ESCAPED).to_string()
}

/// An `http` or `https` URL. It prints without its user, password and query.
#[derive(Clone, PartialEq, Eq)]
pub struct SourceUrl {
    parsed: Url,
    /// The same, but with its query as it was given.
    text: String,
}

impl SourceUrl {
    fn new(mut parsed: Url, query: Option<&str>) -> Self {
        parsed.set_fragment(None);
        let mut text = parsed[..Position::AfterPath].to_owned();
        if let Some(query) = query {
            text.push('?');
            text.extend(utf8_percent_encode(&query.replace(['\t', '\r', '\n'], ""), UNSENDABLE));
        }
        Self { parsed, text }
    }

    /// The whole URL, secrets included.
    pub fn expose(&self) -> &str {
        &self.text
    }

    pub(super) fn parsed(&self) -> &Url {
        &self.parsed
    }

    pub(super) fn query(&self) -> Option<&str> {
        query_of(&self.text)
    }

    /// What is sent: all but the user and the password.
    pub(super) fn uri(&self) -> Option<Uri> {
        let place = &self.parsed[Position::BeforeHost..Position::AfterPath];
        let query = self.query().map(|query| format!("?{query}")).unwrap_or_default();
        format!("{}://{place}{query}", self.parsed.scheme()).parse().ok()
    }

    /// Where a link in this URL's response leads, if that is an `http` or `https` URL.
    pub(super) fn join(&self, reference: &str) -> Option<Self> {
        let joined = self.parsed.join(reference).ok()?;
        let query = query_of(reference.trim()).or(joined.query().and(self.query()));
        matches!(joined.scheme(), "http" | "https").then(|| Self::new(joined, query))
    }

    /// The same URL with the user and password of `other`, unless it has a user.
    pub(super) fn with_login_of(&self, other: &Self) -> Self {
        let mut parsed = self.parsed.clone();
        if parsed.username().is_empty() {
            // These fail only on a URL with no host.
            let _ = parsed.set_username(other.parsed.username());
            let _ = parsed.set_password(other.parsed.password());
        }
        Self::new(parsed, self.query())
    }

    /// The URL of `name` under this one, with the same query.
    pub(super) fn object(&self, name: Option<&ObjectName>) -> Self {
        let Some(name) = name else { return self.clone() };
        let (mut parsed, base) = (self.parsed.clone(), self.parsed.path().trim_end_matches('/'));
        parsed
            .set_path(&format!("{base}/{}", utf8_percent_encode(name.as_str(), ESCAPED_IN_NAMES)));
        Self::new(parsed, self.query())
    }

    /// The URL without its user, its password, and the query parameters with which the large
    /// stores sign. What is left says which object is meant, and stays the same when signed anew.
    pub(super) fn unsigned(&self) -> String {
        let is_signed = self.pairs().any(|(name, _)| name == "sig" || name.ends_with("signature"));
        let kept = self.pairs().filter(|(name, _)| !(is_signed && signs_at_a_store(name)));
        let kept: Vec<_> = kept.map(|(_, pair)| pair).collect();
        let origin = self.parsed.origin().ascii_serialization();
        format!("{origin}{}?{}", self.parsed.path(), kept.join("&"))
    }

    /// Whether its query holds a signature or another credential.
    pub(super) fn is_signed(&self) -> bool {
        let has = |wanted: &str| self.pairs().any(|(name, _)| name == wanted);
        // The last is nginx's `secure_link`.
        self.pairs().any(|(name, _)| is_credential(&name)) || (has("md5") && has("expires"))
    }

    /// Which object this is, whatever the host, the signature and the spelling. The rest of the
    /// query is hashed, since it may hold a secret under a name that is not known here.
    ///
    /// A file name in the object's `disposition` counts if the path does not give it, since a
    /// credential may be what chose the file.
    pub(super) fn identity(&self, disposition: Option<&str>) -> String {
        let kept = self.pairs().filter(|(name, pair)| !pair.is_empty() && !self.signs(name, pair));
        let mut kept: Vec<_> = kept.collect();
        // At a script with no other parameter, the token must be what chooses the object.
        if kept.is_empty() && self.is_script() {
            kept.extend(self.pairs().filter(|(name, _)| name == "token" || name == "jwt"));
        }
        kept.sort_by(|one, other| one.0.cmp(&other.0));
        let (path, parameters) =
            self.parsed.path().split_once(';').unwrap_or((self.parsed.path(), ""));
        let is_hidden = |it: &&str| !it.is_empty() && !it.to_lowercase().starts_with("jsessionid=");
        let hidden = parameters.split(';').filter(is_hidden).chain(kept.iter().map(|it| it.1));
        let mut hidden: Vec<_> = hidden.map(spelled_plainly).collect();
        let named = disposition.and_then(|it| it.split_once("filename")?.1.split_once('='));
        let named = named.and_then(|(_, rest)| rest.split(';').next()?.rsplit("''").next());
        let named = named.map(|name| spelled_plainly(name.trim_matches(['"', ' '])));
        let last = path.rsplit('/').next().map(spelled_plainly);
        hidden.extend(named.filter(|name| self.is_signed() && Some(name) != last.as_ref()));
        let mut identity = path.split('/').map(spelled_plainly).collect::<Vec<_>>().join("/");
        if !hidden.is_empty() {
            let hash = blake3::hash(hidden.join("&").as_bytes()).to_hex();
            identity.push_str(&format!("?{:.16}", hash.as_str()));
        }
        short_identity(&identity)
    }

    /// Whether a parameter is part of the signature. A short name is so only beside its own scheme.
    fn signs(&self, name: &str, pair: &str) -> bool {
        let has = |wanted: &str| self.pairs().any(|(name, _)| name == wanted);
        let value = pair.split_once('=').unwrap_or_default().1;
        match name {
            _ if !self.is_signed() => false,
            "md5" => !self.pairs().any(|(name, _)| is_credential(&name)),
            "exp" => value.len() >= 10 && value.bytes().all(|byte| byte.is_ascii_digit()),
            _ if is_among(name, AZURE_NAMES) => has("sig"),
            _ => is_credential(name) || signs_at_a_store(name) || is_among(name, CREDENTIAL_TERMS),
        }
    }

    fn is_script(&self) -> bool {
        let last = self.parsed.path().trim_end_matches('/').rsplit(['/', '.']).next();
        last.is_none_or(|last| last.is_empty() || is_among(&last.to_lowercase(), SCRIPTS))
    }

    /// Each parameter of the query, after its name in lower case.
    fn pairs(&self) -> impl Iterator<Item = (String, &str)> {
        let pairs = self.parsed.query().unwrap_or_default().split('&');
        pairs.map(|pair| (pair.split('=').next().unwrap_or_default().to_lowercase(), pair))
    }
}

fn query_of(text: &str) -> Option<&str> {
    Some(text.split('#').next()?.split_once('?')?.1)
}

fn is_among(name: &str, names: &str) -> bool {
    names.split(' ').any(|known| name == known)
}

fn signs_at_a_store(name: &str) -> bool {
    STORE_PREFIXES.iter().any(|prefix| name.starts_with(prefix)) || is_among(name, STORE_NAMES)
}

fn is_credential(name: &str) -> bool {
    is_among(name, CREDENTIALS) || name.ends_with("-signature")
}

/// One spelling for all the ways of escaping `text`.
fn spelled_plainly(text: &str) -> String {
    const ESCAPED: &AsciiSet = &CONTROLS.add(b'%').add(b'/').add(b'?').add(b'#').add(b'&');
    let bytes: Vec<_> = percent_decode_str(text).collect();
    percent_encoding::percent_encode(&bytes, ESCAPED).to_string()
}

impl FromStr for SourceUrl {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let bad = |why: &dyn fmt::Display| {
            ParseError(format!("bad source URL: {why}; write it like https://host/path"))
        };
        let url = Url::parse(text.trim()).map_err(|error| bad(&error))?;
        match url.scheme() {
            "http" | "https" => Ok(Self::new(url, query_of(text.trim()))),
            "s3" | "gs" => Err(bad(&"a bucket is read by its public or presigned https URL")),
            _ => Err(bad(&"it must start with http:// or https://")),
        }
    }
}

impl fmt::Display for SourceUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Some servers carry a session after a semicolon.
        let path = self.parsed.path().split(';').next().unwrap_or_default();
        write!(f, "{}{path}", self.parsed.origin().ascii_serialization())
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

    #[test]
    fn an_identity_is_the_path_and_the_unsigned_query() {
        let identity = |text: &str| text.parse::<SourceUrl>().unwrap().identity(None);
        assert_eq!(identity("https://me:pw@one.example/a/shard%2d00"), "/a/shard-00");
        for signed in [
            "?X-Amz-Date=1&X-Amz-Signature=f00&id=7&v=2",
            "?v=2&id=%37&token=t",
            "?md5=x&expires=9&id=7&v=2",
            ";jsessionid=s?id=7&&v=2",
        ] {
            let url = format!("http://two.example:81/a{signed}");
            assert_eq!(identity(&url), identity("https://one.example/a?id=7&v=2"), "{signed}");
        }
        let long = "é".repeat(200);
        let others = [
            "a",
            "b",
            "a?id=7",
            "a?id=8",
            "a?md5=1",
            "a?md5=2",
            "a?key=SECRET",
            "a;v=2",
            "a/b",
            "a%2Fb",
            "get.php?token=1",
            "get.php?token=2",
            "a?exp=1&token=t",
            "a?exp=2&token=t",
            "a?st=1&token=t",
            "a?md5=3&token=t",
            "download?token=1",
            "download?token=2",
            &long,
            &long[2..],
        ];
        let all: std::collections::BTreeSet<_> =
            others.iter().map(|rest| identity(&format!("http://one.example/{rest}"))).collect();
        assert_eq!(all.len(), others.len());
        assert!(all.iter().all(|it| it.is_ascii() && it.len() <= 128 && !it.contains("SECRET")));
    }
}
