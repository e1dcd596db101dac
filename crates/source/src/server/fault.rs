//! The faults that a source can be told to have, as users write them.

use std::{fmt, str::FromStr, time::Duration};

use bucketline_protocol::{Fault, PeerId};

use crate::ParseError;

/// One way for a source server to misbehave towards peers. The operator is always served.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SourceFault {
    /// Waits this long before answering each request.
    Slow(Duration),
    /// Takes connections and says nothing.
    Silent,
    /// Tells every peer the same lie: each bit inverted.
    Skew,
    /// Tells peer 1 the truth and each other peer a lie of its own, under one version.
    Equivocate,
}

impl SourceFault {
    /// Whether it changes the data.
    pub fn is_lie(self) -> bool {
        matches!(self, Self::Skew | Self::Equivocate)
    }

    /// What each byte for `peer` is XORed with.
    pub(super) fn distortion(self, peer: PeerId) -> u8 {
        match self {
            Self::Skew => 0xff,
            // Reversed, so that even an array of one bit differs between peers.
            Self::Equivocate => (peer.index() as u8).reverse_bits(),
            Self::Slow(_) | Self::Silent => 0,
        }
    }
}

impl FromStr for SourceFault {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let word = text.trim().to_lowercase();
        match word.parse() {
            Ok(Fault::Slow(delay)) => Ok(Self::Slow(delay)),
            Ok(Fault::Silent) => Ok(Self::Silent),
            Ok(Fault::Equivocate) => Ok(Self::Equivocate),
            _ if word == "skew" => Ok(Self::Skew),
            Err(error) if word.starts_with("slow") => Err(ParseError(error.to_string())),
            _ => Err(ParseError(format!(
                "bad source fault {text:?}: choose from slow=DURATION, silent, skew, equivocate"
            ))),
        }
    }
}

impl fmt::Display for SourceFault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Slow(delay) => Fault::Slow(delay).fmt(f),
            Self::Silent => f.pad("silent"),
            Self::Skew => f.pad("skew"),
            Self::Equivocate => f.pad("equivocate"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn faults_read_as_they_print() {
        for text in ["slow=200ms", "silent", "skew", "equivocate"] {
            let typed = format!(" {} ", text.to_uppercase());
            assert_eq!(typed.parse::<SourceFault>().unwrap().to_string(), text);
        }
        for text in ["", "slow", "slow=5", "skew=1", "crash"] {
            assert!(text.parse::<SourceFault>().is_err(), "{text}");
        }
    }
}
