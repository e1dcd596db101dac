//! What opening an object finds.

use serde::{Deserialize, Serialize};

use crate::Digest;

/// What opening an object found.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ObjectInfo {
    /// Its length.
    pub bits: u64,
    /// The least that can be read and paid for: 1 from a source server, 8 over HTTP.
    pub unit_bits: u64,
    /// Changes when the content does. At most 128 bytes of printable ASCII. Peers of every release
    /// compare it, so its form is fixed; see [`versions_agree`](Self::versions_agree).
    pub version: String,
    /// The version in a form that is the same whether or not a cache has marked the `ETag` as weak.
    /// Two peers have one version if they agree on this or on `version`.
    #[serde(default)]
    pub normal_version: String,
    /// Which object this is, on any host and under any signature: a URL's path and a hash of its
    /// unsigned query, or a name at a source server. At most 128 bytes of printable ASCII.
    #[serde(default)]
    pub identity: String,
    /// A digest that may be trusted. Whoever reads the object must check it, because the reader
    /// then accepts mirrors and servers whose versions differ.
    #[serde(default)]
    pub digest: Option<Digest>,
    /// Which mirror `version` is of.
    #[serde(default)]
    pub(super) mirror: usize,
}

impl ObjectInfo {
    /// An object with no identity and no digest.
    pub(super) fn new(bits: u64, unit_bits: u64, version: String) -> Self {
        let (normal_version, identity) = (version.clone(), String::new());
        Self { bits, unit_bits, version, normal_version, identity, digest: None, mirror: 0 }
    }

    /// An object that is known by its digest alone, with no version and no identity.
    pub fn by_digest(bits: u64, unit_bits: u64, digest: Digest) -> Self {
        Self { digest: Some(digest), ..Self::new(bits, unit_bits, String::new()) }
    }

    /// Whether two values of [`version`](Self::version) name one version: they are equal, or one is
    /// a strong `ETag` and the other is the same tag marked as weak, which comes with a date.
    pub fn versions_agree(one: &str, other: &str) -> bool {
        let weakens = |strong: &str, weak: &str| {
            strong.starts_with("ETag ")
                && weak.strip_prefix(strong).is_some_and(|rest| rest.starts_with(", date "))
        };
        one == other || weakens(one, other) || weakens(other, one)
    }
}

/// `text` in at most 128 bytes of printable ASCII, which differ whenever the texts do.
pub(super) fn short_identity(text: &str) -> String {
    let plain = |letter: char| matches!(letter, ' '..='~');
    if text.len() <= 128 && text.chars().all(plain) {
        return text.into();
    }
    let start: String = text.chars().take(90).map(|it| if plain(it) { it } else { '_' }).collect();
    format!("{start}#{:.32}", blake3::hash(text.as_bytes()).to_hex().as_str())
}
