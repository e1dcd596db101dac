//! What peers tell each other about a provider. Integers are big-endian.
//!
//! | Bytes | Field |
//! | --- | --- |
//! | 1 | the provider's position in the cluster file, from 0 |
//! | 1 | 1 for readings, or 2 for finished phases |
//! | 12 each | readings: the key's position in 4 bytes, and its cell |
//! | 4 | or the number of phases |

use crate::{CELL_BYTES, Value};

const READINGS: u8 = 1;
const FINISHED: u8 = 2;
const HEADER_BYTES: usize = 2;
const READING_BYTES: usize = 4 + CELL_BYTES;

/// The most providers that a frame can name.
pub const MAX_PROVIDERS: usize = 1 << u8::BITS;

/// What a provider told one peer about one key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reading {
    /// The key's position in the key list.
    pub key: u32,
    /// `None` if the provider answered, but with no usable value for the key.
    pub value: Option<Value>,
}

/// A message about one provider.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    /// The sender's own readings.
    Readings(Vec<Reading>),
    /// The sender has sent all that it will read in this many phases.
    Finished {
        /// `u32::MAX` if it will read no more at all.
        phases: u32,
    },
}

/// What no honest peer sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum Violation {
    #[error("it sent a malformed frame")]
    Malformed,
    #[error("it sent a reading of a key or a provider that does not exist")]
    OutOfRange,
    #[error("it sent more than a round can need")]
    Flood,
}

impl Message {
    /// Its frames, of at most `max_bytes` each.
    pub fn encode(&self, provider: u8, max_bytes: usize) -> Vec<Vec<u8>> {
        match self {
            Self::Finished { phases } => {
                vec![[&[provider, FINISHED], &phases.to_be_bytes()[..]].concat()]
            }
            Self::Readings(readings) => {
                let frame = |readings: &[Reading]| {
                    let mut frame = vec![provider, READINGS];
                    for Reading { key, value } in readings {
                        frame.extend(key.to_be_bytes());
                        frame.extend(Value::to_cell(*value));
                    }
                    frame
                };
                readings.chunks((max_bytes - HEADER_BYTES) / READING_BYTES).map(frame).collect()
            }
        }
    }

    /// The provider that a frame is about, and its message.
    pub fn decode(frame: &[u8]) -> Result<(u8, Self), Violation> {
        match *frame {
            [provider, FINISHED, a, b, c, d] => {
                Ok((provider, Self::Finished { phases: u32::from_be_bytes([a, b, c, d]) }))
            }
            [provider, READINGS, ref body @ ..] => match body.as_chunks::<READING_BYTES>() {
                (readings @ [_, ..], []) => {
                    let reading = |&[a, b, c, d, cell @ ..]: &[u8; READING_BYTES]| Reading {
                        key: u32::from_be_bytes([a, b, c, d]),
                        value: Value::from_cell(cell),
                    };
                    Ok((provider, Self::Readings(readings.iter().map(reading).collect())))
                }
                _ => Err(Violation::Malformed),
            },
            _ => Err(Violation::Malformed),
        }
    }
}
