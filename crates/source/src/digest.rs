//! Digests of whole objects that may be trusted against a liar.
//!
//! An MD5, a plain SHA-1 or a CRC has no name here, so it cannot be taken for one by mistake.

use std::fmt;

use ring::digest::{Context, SHA1_FOR_LEGACY_USE_ONLY, SHA256, SHA512};
use serde::{Deserialize, Serialize};

/// The headers from which an origin's digest is taken.
const HEADERS: [&str; 6] = [
    "Repr-Digest",
    "Digest",
    "X-Linked-Etag",
    "Docker-Content-Digest",
    "X-Checksum-Sha256",
    "x-amz-checksum-sha256",
];

/// How a [`Digest`] is computed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Algorithm {
    /// SHA-256 of the content.
    Sha256,
    /// SHA-512 of the content.
    Sha512,
    /// A git blob id: SHA-256 of `blob LENGTH`, a zero byte, and the content.
    GitSha256,
    /// A git blob id made with SHA-1. It catches damage but not a liar, so it only ever comes from a
    /// listing, and never lowers the number of readers.
    GitSha1,
}

impl Algorithm {
    fn function(self) -> &'static ring::digest::Algorithm {
        match self {
            Self::Sha256 | Self::GitSha256 => &SHA256,
            Self::Sha512 => &SHA512,
            Self::GitSha1 => &SHA1_FOR_LEGACY_USE_ONLY,
        }
    }

    fn output_bytes(self) -> usize {
        self.function().output_len()
    }
}

impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Sha256 => "sha256",
            Self::Sha512 => "sha512",
            Self::GitSha256 => "git-sha256",
            Self::GitSha1 => "git-sha1",
        })
    }
}

/// Who vouches for a [`Digest`]. It is never a peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Provenance {
    /// The user gave it.
    User,
    /// An HTTP origin sent it in the header of this name.
    Header(&'static str),
    /// The source server computed it.
    Server,
    /// It is in the listing of a tree.
    Listing,
}

impl Provenance {
    /// One word for it, for files and reports: `user`, `server`, `listing` or the header's name.
    pub fn key(self) -> &'static str {
        match self {
            Self::User => "user",
            Self::Header(name) => name,
            Self::Server => "server",
            Self::Listing => "listing",
        }
    }
}

impl fmt::Display for Provenance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::User => f.write_str("the user"),
            Self::Header(name) => write!(f, "the origin's {name} header"),
            Self::Server => f.write_str("the source server"),
            Self::Listing => f.write_str("the listing"),
        }
    }
}

/// The digest of a whole object, and where it came from. It prints as `sha256:` and hex digits.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(into = "Stored", try_from = "Stored")]
pub struct Digest {
    algorithm: Algorithm,
    /// Padded with zeros.
    bytes: [u8; 64],
    provenance: Provenance,
}

impl Digest {
    /// A digest from its bytes, if there are as many as `algorithm` yields.
    pub fn new(algorithm: Algorithm, bytes: &[u8], provenance: Provenance) -> Option<Self> {
        (bytes.len() == algorithm.output_bytes()).then(|| {
            let mut padded = [0; 64];
            padded[..bytes.len()].copy_from_slice(bytes);
            Self { algorithm, bytes: padded, provenance }
        })
    }

    /// A SHA-256.
    pub fn sha256(bytes: [u8; 32], provenance: Provenance) -> Self {
        Self::new(Algorithm::Sha256, &bytes, provenance).expect("a SHA-256 has 32 bytes")
    }

    /// A digest from hex digits in either case.
    pub fn from_hex(algorithm: Algorithm, text: &str, provenance: Provenance) -> Option<Self> {
        Self::new(algorithm, &hex::decode(text).ok()?, provenance)
    }

    /// How it is computed.
    pub fn algorithm(&self) -> Algorithm {
        self.algorithm
    }

    /// Its value.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.algorithm.output_bytes()]
    }

    /// Who vouches for it.
    pub fn provenance(&self) -> Provenance {
        self.provenance
    }

    /// Whether both have one algorithm and one value, wherever they came from.
    pub fn matches(&self, other: &Self) -> bool {
        (self.algorithm, self.bytes) == (other.algorithm, other.bytes)
    }

    /// Whether they cannot both be of one object.
    pub fn contradicts(&self, other: &Self) -> bool {
        self.algorithm == other.algorithm && self.bytes != other.bytes
    }

    /// Starts to compute a digest of this kind, of an object of `length` bytes.
    pub fn hasher(&self, length: u64) -> Hasher {
        Hasher::new(self.algorithm, length, self.provenance)
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.algorithm, hex::encode(self.as_bytes()))
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self} from {}", self.provenance)
    }
}

/// A [`Digest`] as it is written to a file.
#[derive(Serialize, Deserialize)]
struct Stored {
    algorithm: Algorithm,
    hex: String,
    from: String,
}

impl From<Digest> for Stored {
    fn from(digest: Digest) -> Self {
        let (hex, from) = (hex::encode(digest.as_bytes()), digest.provenance.key().into());
        Self { algorithm: digest.algorithm, hex, from }
    }
}

impl TryFrom<Stored> for Digest {
    type Error = &'static str;

    fn try_from(stored: Stored) -> Result<Self, Self::Error> {
        let others = [Provenance::User, Provenance::Server, Provenance::Listing];
        let mut all = HEADERS.map(Provenance::Header).into_iter().chain(others);
        let from = all.find(|it| it.key() == stored.from).ok_or("a digest's origin is unknown")?;
        Self::from_hex(stored.algorithm, &stored.hex, from).ok_or("a digest's digits are damaged")
    }
}

/// Computes a [`Digest`] from an object's bytes, given in order.
#[derive(Clone)]
pub struct Hasher {
    context: Context,
    algorithm: Algorithm,
    provenance: Provenance,
}

impl Hasher {
    /// For an object of `length` bytes. The result is marked with `provenance`.
    pub fn new(algorithm: Algorithm, length: u64, provenance: Provenance) -> Self {
        let mut context = Context::new(algorithm.function());
        if matches!(algorithm, Algorithm::GitSha256 | Algorithm::GitSha1) {
            context.update(format!("blob {length}\0").as_bytes());
        }
        Self { context, algorithm, provenance }
    }

    /// Takes the next bytes.
    pub fn update(&mut self, bytes: &[u8]) {
        self.context.update(bytes);
    }

    /// The digest of all that was given.
    pub fn finish(self) -> Digest {
        Digest::new(self.algorithm, self.context.finish().as_ref(), self.provenance)
            .expect("the context was made for this algorithm")
    }
}

impl fmt::Debug for Hasher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Hasher").field(&self.algorithm).finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The values are those of `sha256sum`, `sha512sum` and `git hash-object`.
    #[test]
    fn each_algorithm_gives_its_known_value() {
        for (algorithm, value) in [
            (Algorithm::Sha256, "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad"),
            (
                Algorithm::Sha512,
                "ddaf35a193617abacc417349ae20413112e6fa4e89a97ea20a9eeee64b55d39a\
                 2192992a274fc1a836ba3c23a3feebbd454d4423643ce80e2a9ac94fa54ca49f",
            ),
            (
                Algorithm::GitSha256,
                "c1cf6e465077930e88dc5136641d402f72a229ddd996f627d60e9639eaba35a6",
            ),
            (Algorithm::GitSha1, "f2ba8f84ab5c1bce84a7b441cb1959cfc7093b7f"),
        ] {
            let known = Digest::from_hex(algorithm, value, Provenance::User).unwrap();
            let mut hasher = known.hasher(3);
            hasher.update(b"a");
            assert!(hasher.clone().finish().contradicts(&known));
            hasher.update(b"bc");
            assert_eq!(hasher.finish().to_string(), format!("{algorithm}:{value}"));
            assert_eq!(Digest::from_hex(algorithm, &value[2..], Provenance::User), None);
        }
    }
}
