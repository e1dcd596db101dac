//! Proof that a peer lied.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::id::PeerId;

/// A peer proved to lie in one download. Silence, lateness and cut frames never convict.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Conviction {
    /// The liar.
    pub peer: PeerId,
    /// What it did.
    pub offence: Offence,
    /// The bit that it had wrong, or else the first bit of the piece concerned.
    pub bit: u64,
}

impl Conviction {
    /// For protocols written outside this crate, such as the simulator's broken ones.
    #[doc(hidden)]
    pub fn new(peer: PeerId, offence: Offence, bit: u64) -> Self {
        Self { peer, offence, bit }
    }
}

/// What a convicted peer did.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Offence {
    /// It reported a bit that the source contradicts, or more peers than may lie.
    WrongBit,
    /// It sent a body of the wrong length.
    WrongLength,
    /// It sent a body that does not match its own digest.
    ContradictsDigest,
    /// It voted for a digest that is not the accepted piece's.
    WrongDigest,
}

impl fmt::Display for Conviction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { peer, offence, bit } = self;
        match offence {
            Offence::WrongBit => write!(f, "peer {peer} lied about bit {bit}"),
            Offence::WrongLength => write!(f, "peer {peer} sent the wrong length at bit {bit}"),
            Offence::WrongDigest => write!(f, "peer {peer} sent a false digest at bit {bit}"),
            Offence::ContradictsDigest => {
                write!(f, "peer {peer} contradicted its own digest at bit {bit}")
            }
        }
    }
}
