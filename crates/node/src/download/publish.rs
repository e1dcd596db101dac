//! The last step of a download: check the array, and make it the output.

use ring::digest::{Context, SHA256};

use crate::{
    Error, ErrorKind,
    store::{DataFile, OutputFiles},
};

/// Checks `sha256`, if there is one, and then publishes to `files`, if there are any. This blocks.
pub(super) fn publish(
    data: &DataFile,
    bits: u64,
    sha256: Option<[u8; 32]>,
    files: Option<&OutputFiles>,
) -> Result<(), Error> {
    if let Some(expected) = sha256 {
        let found = self::sha256(data, bits.div_ceil(8))?;
        if found != expected {
            let (found, expected) = (hex::encode(found), hex::encode(expected));
            let message = format!("the data's SHA-256 is {found}, not {expected}; it is discarded");
            return Err(Error::new(ErrorKind::Untrusted, message));
        }
    }
    files.map_or(Ok(()), |files| files.publish(data))
}

/// The SHA-256 of the first `bytes` of `data`. This blocks.
pub fn sha256(data: &DataFile, bytes: u64) -> Result<[u8; 32], Error> {
    const STEP: usize = 256 << 10;
    let (mut hasher, mut buffer) = (Context::new(&SHA256), vec![0; STEP]);
    for offset in (0..bytes).step_by(STEP) {
        let part = &mut buffer[..(bytes - offset).min(STEP as u64) as usize];
        data.latch("read", data.read_at(part, offset));
        data.check()?;
        hasher.update(part);
    }
    Ok(hasher.finish().as_ref().try_into().expect("a SHA-256 has 32 bytes"))
}
