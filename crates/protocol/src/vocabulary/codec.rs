//! The binary encoding of every wire and stored format, and the only module that knows it is
//! bincode: little-endian, with variable-length integers.

use serde::{Serialize, de::DeserializeOwned};

/// The most memory that one value may claim while being decoded. Without a limit, nine bytes
/// could demand any allocation. Bulk data travels after an encoded header, never inside it.
const DECODE_LIMIT_BYTES: usize = 1 << 20;

/// Bytes that are not the value expected.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("undecodable message: {0}")]
pub struct DecodeError(String);

/// Encodes `value`.
pub fn encode<T: Serialize>(value: &T) -> Vec<u8> {
    bincode::serde::encode_to_vec(value, bincode::config::standard())
        .expect("our types have known lengths, so they always encode")
}

/// Decodes a value from the front of `bytes`, and returns it with the number of bytes it took.
pub fn decode_prefix<T: DeserializeOwned>(bytes: &[u8]) -> Result<(T, usize), DecodeError> {
    let config = bincode::config::standard().with_limit::<DECODE_LIMIT_BYTES>();
    bincode::serde::decode_from_slice(bytes, config).map_err(|error| DecodeError(error.to_string()))
}

/// Decodes a value that fills `bytes` exactly.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, DecodeError> {
    match decode_prefix(bytes)? {
        (value, used) if used == bytes.len() => Ok(value),
        (_, used) => Err(DecodeError(format!("{} bytes left over", bytes.len() - used))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_huge_claimed_length_is_an_error() {
        let claim = [253, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0x0f];
        assert!(decode::<String>(&claim).is_err());
        assert!(decode::<Vec<u64>>(&claim).is_err());
    }

    #[test]
    fn trailing_bytes_are_refused() {
        assert_eq!(decode::<u32>(&[7]), Ok(7));
        assert_eq!(decode::<u32>(&[7, 0]), Err(DecodeError("1 bytes left over".into())));
    }
}
