//! A provider's URL and its rate limit.

use std::fmt::Write;
use std::num::NonZeroUsize;
use std::time::Duration;

/// Where a batch of names goes in a URL.
const KEYS: &str = "{keys}";

/// A URL in which `{keys}` stands for a batch of names, and `${NAME}` for an environment variable.
#[derive(Clone, PartialEq, Eq)]
pub struct UrlTemplate {
    text: String,
    separator: String,
}

impl UrlTemplate {
    /// `separator` goes between the names as it is, so it may be `,`, `%2C` or `&symbol=`.
    pub fn new(text: &str, separator: &str) -> Result<Self, String> {
        let template = Self { text: text.into(), separator: separator.into() };
        if !["http://", "https://"].iter().any(|scheme| text.to_lowercase().starts_with(scheme)) {
            return Err("it must start with http:// or https://".into());
        }
        if template.origin().contains(KEYS) {
            return Err(format!("{KEYS} belongs in the path or the query"));
        }
        if text.replace(KEYS, "").replace("${", "").contains('{') {
            return Err(format!("only {KEYS} and ${{VARIABLE}} may stand in braces"));
        }
        Ok(template)
    }

    /// All before the path and the query.
    pub fn origin(&self) -> &str {
        let end = self.text.match_indices(['/', '?']).nth("//".len());
        end.map_or(&self.text, |(end, _)| &self.text[..end])
    }

    /// Whether it takes keys. If not, the provider sends all its values to every request.
    pub fn takes_keys(&self) -> bool {
        self.text.contains(KEYS)
    }

    /// The same, with its text changed by `expand`.
    pub fn expanded<E>(&self, expand: impl FnOnce(&str) -> Result<String, E>) -> Result<Self, E> {
        Ok(Self { text: expand(&self.text)?, separator: self.separator.clone() })
    }

    /// The URL that asks for `names`.
    pub fn fill(&self, names: &[&str]) -> String {
        let names: Vec<_> = names.iter().map(|name| percent_encode(name)).collect();
        self.text.replace(KEYS, &names.join(&self.separator))
    }
}

/// A query may hold an API key.
impl std::fmt::Debug for UrlTemplate {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("UrlTemplate").finish_non_exhaustive()
    }
}

/// Escapes all that could mean something in a URL, so that a name stays one name.
pub(super) fn percent_encode(text: &str) -> String {
    text.bytes().fold(String::new(), |mut out, byte| {
        if byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) {
            out.push(byte.into());
        } else {
            write!(out, "%{byte:02X}").expect("a string takes any text");
        }
        out
    })
}

/// At most `requests` in any stretch of time as long as `per`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RateLimit {
    /// How many requests.
    pub requests: NonZeroUsize,
    /// In how long.
    pub per: Duration,
}
