//! Ed25519 identities, their signatures, and the one-line text form of each.
//!
//! Every text form is `tag:hex`. The tag names the algorithm and the kind of value, so a secret
//! pasted where a public key belongs is refused, and no error ever repeats the text it was given.

use std::fmt;
use std::fs::{self, File, OpenOptions};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;

use ring::rand::{SecureRandom, SystemRandom};
use ring::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

const PUBLIC_TAG: &str = "ed25519";
const SECRET_TAG: &str = "ed25519-secret";
const SIGNATURE_TAG: &str = "ed25519-signature";

/// A key file is one short line; the cap keeps a mistyped path from filling memory.
const MAX_KEY_FILE_BYTES: u64 = 4096;

/// Why a key could not be read or written.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message describes its variant and fields")]
pub enum KeyError {
    #[error("expected `{tag}:` followed by {digits} hexadecimal digits")]
    Malformed { tag: &'static str, digits: usize },
    #[error("this is a secret key; keep it private and give its public key (`ed25519:...`) here")]
    SecretForPublic,
    #[error("this is a public key, but the secret key (`ed25519-secret:...`) is needed")]
    PublicForSecret,
    #[error("key file {}: {problem}", path.display())]
    BadFile { path: PathBuf, problem: Box<KeyError> },
    #[error("cannot read key file {}: {cause}", path.display())]
    Read { path: PathBuf, cause: io::Error },
    #[error("key file {} already exists; move it away to make a new key", path.display())]
    Exists { path: PathBuf },
    #[error("cannot write key file {}: {cause}", path.display())]
    Write { path: PathBuf, cause: io::Error },
}

/// The private half of an identity. Cheap to clone; `Debug` shows only the public half.
#[derive(Clone)]
pub struct SecretKey {
    seed: [u8; 32],
    pair: Arc<Ed25519KeyPair>,
}

impl SecretKey {
    /// A new key from the operating system's randomness.
    ///
    /// # Panics
    /// If the operating system has no randomness to give.
    pub fn generate() -> Self {
        Self::from_seed(random())
    }

    /// The key with this RFC 8032 seed.
    pub fn from_seed(seed: [u8; 32]) -> Self {
        let pair = Ed25519KeyPair::from_seed_unchecked(&seed).expect("any 32 bytes are a seed");
        Self { seed, pair: Arc::new(pair) }
    }

    /// The half that others may know.
    pub fn public(&self) -> PublicKey {
        PublicKey(self.pair.public_key().as_ref().try_into().expect("a public key has 32 bytes"))
    }

    /// Signs `message` for one purpose: the signature is valid under no other `context`.
    #[doc(hidden)]
    pub fn sign(&self, context: &str, message: &[u8]) -> Signature {
        let signature = self.pair.sign(&signed_bytes(context, message));
        Signature(signature.as_ref().try_into().expect("a signature has 64 bytes"))
    }

    /// The text form, which reveals the secret. [`FromStr`] reads it back.
    pub fn to_secret_text(&self) -> String {
        format!("{SECRET_TAG}:{}", hex::encode(self.seed))
    }

    /// Reads a key file.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, KeyError> {
        let path = path.as_ref();
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(MAX_KEY_FILE_BYTES).read_to_end(&mut bytes))
            .map_err(|cause| KeyError::Read { path: path.into(), cause })?;
        // A key is ASCII, so without UTF-16's marks and zeros this reads every common encoding.
        bytes.retain(|byte| !matches!(byte, 0 | 0xfe | 0xff));
        String::from_utf8_lossy(&bytes)
            .parse()
            .map_err(|problem| KeyError::BadFile { path: path.into(), problem: Box::new(problem) })
    }

    /// Writes a new key file that only its owner can read. Never replaces a file.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<(), KeyError> {
        let path = path.as_ref();
        let mut options = OpenOptions::new();
        options.write(true).create_new(true);
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        let mut file = options.open(path).map_err(|cause| match cause.kind() {
            io::ErrorKind::AlreadyExists => KeyError::Exists { path: path.into() },
            _ => KeyError::Write { path: path.into(), cause },
        })?;
        file.write_all(format!("{}\n", self.to_secret_text()).as_bytes()).map_err(|cause| {
            // A partial file would block the next attempt.
            let _ = fs::remove_file(path);
            KeyError::Write { path: path.into(), cause }
        })
    }

    pub(crate) fn seed(&self) -> &[u8; 32] {
        &self.seed
    }
}

impl FromStr for SecretKey {
    type Err = KeyError;

    fn from_str(text: &str) -> Result<Self, KeyError> {
        if digits_after(PUBLIC_TAG, text).is_some() {
            return Err(KeyError::PublicForSecret);
        }
        parse(SECRET_TAG, text).map(Self::from_seed)
    }
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SecretKey(for {})", self.public())
    }
}

/// The public half of an identity. It prints and serializes as `ed25519:<64 hex digits>`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PublicKey([u8; 32]);

impl PublicKey {
    /// The key with this RFC 8032 encoding.
    pub fn from_bytes(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    /// The RFC 8032 encoding.
    pub fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }

    /// Whether this key's owner signed `message` under `context`.
    #[must_use]
    #[doc(hidden)]
    pub fn verify(&self, context: &str, message: &[u8], signature: &Signature) -> bool {
        let key = UnparsedPublicKey::new(&ED25519, self.0);
        key.verify(&signed_bytes(context, message), &signature.0).is_ok()
    }
}

/// A signature. It prints and serializes as `ed25519-signature:<128 hex digits>`.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Signature([u8; 64]);

impl Signature {
    /// The signature with this RFC 8032 encoding.
    pub fn from_bytes(bytes: [u8; 64]) -> Self {
        Self(bytes)
    }

    /// The RFC 8032 encoding.
    pub fn as_bytes(&self) -> &[u8; 64] {
        &self.0
    }
}

macro_rules! text_form {
    ($type:ident, $tag:ident) => {
        impl FromStr for $type {
            type Err = KeyError;

            fn from_str(text: &str) -> Result<Self, KeyError> {
                if digits_after(SECRET_TAG, text).is_some() {
                    return Err(KeyError::SecretForPublic);
                }
                parse($tag, text).map(Self)
            }
        }

        impl fmt::Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{}:{}", $tag, hex::encode(self.0))
            }
        }

        impl fmt::Debug for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }

        impl Serialize for $type {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.serialize_str(&self.to_string())
            }
        }

        impl<'de> Deserialize<'de> for $type {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
            }
        }
    };
}

text_form!(PublicKey, PUBLIC_TAG);
text_form!(Signature, SIGNATURE_TAG);

fn digits_after<'a>(tag: &str, text: &'a str) -> Option<&'a str> {
    let text = text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
    Some(text.strip_prefix(tag)?.strip_prefix(':')?.trim_start())
}

fn parse<const N: usize>(tag: &'static str, text: &str) -> Result<[u8; N], KeyError> {
    let mut bytes = [0; N];
    digits_after(tag, text)
        .and_then(|digits| hex::decode_to_slice(digits, &mut bytes).ok())
        .map(|()| bytes)
        .ok_or(KeyError::Malformed { tag, digits: 2 * N })
}

/// What TLS signs with the same key starts with 64 spaces, so neither can pass for the other.
fn signed_bytes(context: &str, message: &[u8]) -> Vec<u8> {
    let context_length = (context.len() as u64).to_be_bytes();
    [b"bucketline signature 1\0".as_slice(), &context_length, context.as_bytes(), message].concat()
}

pub(crate) fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    SystemRandom::new().fill(&mut bytes).expect("the operating system gives random bytes");
    bytes
}
