//! The SHA-256 of a finished array, for callers that tell others what they hold.

use ring::digest::{Context, SHA256};

use crate::{Error, store::DataFile};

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
