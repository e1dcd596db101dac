//! The array as it would be with some held bodies in place of its own.

use std::{fs::File, io, os::unix::fs::FileExt, sync::Arc};

use bucketline_protocol::BitRange;

use super::data::DataFile;

/// A view that another thread can read while the store goes on holding other bodies.
pub(crate) struct Overlay {
    data: Arc<DataFile>,
    scratch: Option<File>,
    /// The bodies, ascending and apart, each with its offset in `scratch`.
    bodies: Vec<(BitRange, u64)>,
}

impl Overlay {
    pub(super) fn new(
        data: Arc<DataFile>,
        scratch: Option<File>,
        bodies: Vec<(BitRange, u64)>,
    ) -> Self {
        Self { data, scratch, bodies }
    }

    /// Fills `bytes` from `offset` on. A failure is kept for [`DataFile::check`].
    pub(crate) fn read_at(&self, bytes: &mut [u8], offset: u64) -> Option<()> {
        self.data.latch("read", self.try_read_at(bytes, offset))
    }

    fn try_read_at(&self, bytes: &mut [u8], offset: u64) -> io::Result<()> {
        self.data.read_at(bytes, offset)?;
        let Some(scratch) = &self.scratch else { return Ok(()) };
        let wanted = BitRange::new(8 * offset, 8 * (offset + bytes.len() as u64));
        let first = self.bodies.partition_point(|(range, _)| range.end <= wanted.start);
        let over = self.bodies[first..].iter().take_while(|(range, _)| range.start < wanted.end);
        for &(range, at) in over {
            let part = range.intersect(wanted);
            let mut body = vec![0; part.byte_len() as usize];
            scratch.read_exact_at(&mut body, at + part.first_byte() - range.first_byte())?;
            part.merge(&body, &mut bytes[(part.first_byte() - offset) as usize..][..body.len()]);
        }
        Ok(())
    }
}
