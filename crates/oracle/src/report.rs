//! A peer's signed medians.
//!
//! The layout is fixed, so that a verifier in any language needs no parser, and the feed decides
//! a report's exact length, so a reader never believes a length that a report claims. Integers
//! are big-endian:
//!
//! | Bytes | Field |
//! | --- | --- |
//! | 8 | `BLREPORT` |
//! | 2 | format version, 1 |
//! | 2 | the signer's number |
//! | 8 | round |
//! | 32 | the feed's digest |
//! | 8 each | cells |
//! | 64 | signature over the BLAKE3 hash of all the above |

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;

use bucketline_net::{PublicKey, SecretKey, Signature};
use bucketline_protocol::PeerId;

use crate::{Cells, Feed, FeedDigest};

const MAGIC: &[u8; 8] = b"BLREPORT";
const VERSION: u16 = 1;
const HEADER_BYTES: usize = 52;
const SIGNATURE_BYTES: usize = 64;
/// Keeps these signatures apart from any other use of a peer's key.
const SIGNING_CONTEXT: &str = "bucketline oracle report v1";

/// A report whose signature has been verified.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Report {
    /// Who signed it.
    pub signer: PeerId,
    /// The round that it is for.
    pub round: u64,
    /// The signer's medians.
    pub cells: Cells,
}

/// Why a report does not count.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum ReportError {
    #[error("it cannot be read: {0}")]
    Unreadable(String),
    #[error("it is not a signed report")]
    NotAReport,
    #[error("it has format version {0}, and this release reads version {VERSION}")]
    UnknownVersion(u16),
    #[error("it is for another feed: the name, the key list or the precision differs")]
    OtherFeed,
    #[error("it is cut short or padded: this feed's reports have {expected} bytes")]
    WrongLength { expected: u64 },
    #[error("it claims to be from peer {0}, which is not in the cluster")]
    UnknownSigner(u16),
    #[error("it claims to be from peer {0}, but the signature is not that peer's")]
    BadSignature(PeerId),
    #[error("peer {signer} signed it for round {round}, not round {expected}")]
    OtherRound { signer: PeerId, round: u64, expected: u64 },
    #[error("it repeats a report of peer {0}, which counts once")]
    Duplicate(PeerId),
    #[error("peer {0} signed another, different report for this round, and only one counts")]
    Conflicting(PeerId),
}

/// Signs a peer's medians for one round of a feed.
///
/// # Panics
/// If there is not one cell for each of the feed's keys.
pub fn sign_report(
    feed: impl Into<FeedDigest>,
    round: u64,
    signer: PeerId,
    key: &SecretKey,
    cells: &Cells,
) -> Vec<u8> {
    let feed = feed.into();
    assert_eq!(cells.len(), feed.cells, "a report has one cell for each key");
    let mut bytes = [
        &MAGIC[..],
        &VERSION.to_be_bytes(),
        &(signer.number() as u16).to_be_bytes(),
        &round.to_be_bytes(),
        &feed.hash,
        &cells.to_bytes(),
    ]
    .concat();
    let signature = key.sign(SIGNING_CONTEXT, blake3::hash(&bytes).as_bytes());
    bytes.extend(signature.as_bytes());
    bytes
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Result<[u8; N], ReportError> {
    let (field, rest) = bytes.split_first_chunk().ok_or(ReportError::NotAReport)?;
    *bytes = rest;
    Ok(*field)
}

impl Report {
    /// The length of every report of `feed`: the most that a receiver needs to accept.
    pub fn signed_bytes(feed: &Feed) -> u64 {
        (HEADER_BYTES + SIGNATURE_BYTES) as u64 + feed.array_bytes()
    }

    /// Checks that `bytes` are a report of `feed` by one of the peers with these keys, in order.
    pub fn verify(bytes: &[u8], feed: &Feed, peer_keys: &[PublicKey]) -> Result<Self, ReportError> {
        let mut rest = bytes;
        if take(&mut rest)? != *MAGIC {
            return Err(ReportError::NotAReport);
        }
        let version = u16::from_be_bytes(take(&mut rest)?);
        if version != VERSION {
            return Err(ReportError::UnknownVersion(version));
        }
        let number = u16::from_be_bytes(take(&mut rest)?);
        let round = u64::from_be_bytes(take(&mut rest)?);
        if take(&mut rest)? != *feed.digest() {
            return Err(ReportError::OtherFeed);
        }
        let expected = Self::signed_bytes(feed);
        let (body, signature) = bytes
            .split_last_chunk::<SIGNATURE_BYTES>()
            .filter(|_| bytes.len() as u64 == expected)
            .ok_or(ReportError::WrongLength { expected })?;
        let signer = PeerId::from_number(number.into())
            .filter(|signer| signer.index() < peer_keys.len())
            .ok_or(ReportError::UnknownSigner(number))?;
        let (hash, signature) = (blake3::hash(body), Signature::from_bytes(*signature));
        if !peer_keys[signer.index()].verify(SIGNING_CONTEXT, hash.as_bytes(), &signature) {
            return Err(ReportError::BadSignature(signer));
        }
        Ok(Self { signer, round, cells: Cells::from_bytes(&body[HEADER_BYTES..]) })
    }

    /// Verifies a report in a file, reading no more of it than a report of `feed` can hold.
    pub fn read(path: &Path, feed: &Feed, peer_keys: &[PublicKey]) -> Result<Self, ReportError> {
        let bytes = read_at_most(path, Self::signed_bytes(feed) + 1)
            .map_err(|error| ReportError::Unreadable(error.to_string()))?;
        Self::verify(&bytes, feed, peer_keys)
    }
}

fn read_at_most(path: &Path, limit: u64) -> io::Result<Vec<u8>> {
    // Opening a named pipe would wait for ever.
    if !fs::metadata(path)?.is_file() {
        return Err(io::Error::other("not a regular file"));
    }
    let mut bytes = Vec::new();
    File::open(path)?.take(limit).read_to_end(&mut bytes)?;
    Ok(bytes)
}
