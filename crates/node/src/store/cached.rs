//! Reading a file only as far as that needs no disk or network.

use std::{fs::File, os::unix::fs::FileExt};

/// How a file can be read without waiting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cache {
    /// Its file system is in memory.
    Whole,
    /// The kernel refuses a read that would have to wait.
    Asked,
    /// There is no telling, as on most network file systems.
    Unknown,
}

impl Cache {
    /// Fills `bytes` from `offset` on if that can be done at once, and says whether it was.
    pub(super) fn read(self, file: &File, bytes: &mut [u8], offset: u64) -> bool {
        match self {
            Self::Whole => file.read_exact_at(bytes, offset).is_ok(),
            Self::Asked => read_or_refuse(file, bytes, offset) == Ok(bytes.len()),
            Self::Unknown => false,
        }
    }

    pub(super) fn of(file: &File) -> Self {
        match read_or_refuse(file, &mut [0], 0) {
            _ if is_in_memory(file) => Self::Whole,
            Ok(_) | Err(rustix::io::Errno::AGAIN) => Self::Asked,
            Err(_) => Self::Unknown,
        }
    }
}

#[cfg(target_os = "linux")]
fn is_in_memory(file: &File) -> bool {
    const TMPFS: rustix::fs::FsWord = 0x0102_1994;
    rustix::fs::fstatfs(file).is_ok_and(|system| system.f_type == TMPFS)
}

#[cfg(target_os = "linux")]
fn read_or_refuse(file: &File, bytes: &mut [u8], offset: u64) -> rustix::io::Result<usize> {
    let slices = &mut [std::io::IoSliceMut::new(bytes)];
    rustix::io::preadv2(file, slices, offset, rustix::io::ReadWriteFlags::NOWAIT)
}

#[cfg(not(target_os = "linux"))]
fn is_in_memory(_: &File) -> bool {
    false
}

#[cfg(not(target_os = "linux"))]
fn read_or_refuse(_: &File, _: &mut [u8], _: u64) -> rustix::io::Result<usize> {
    Err(rustix::io::Errno::NOTSUP)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_read_is_whole_or_refused() {
        let file = tempfile::tempfile().unwrap();
        file.write_all_at(b"abcd", 0).unwrap();
        for cache in [Cache::of(&file), Cache::Whole, Cache::Unknown] {
            let mut bytes = [0; 3];
            assert_eq!(cache.read(&file, &mut bytes, 1), cache != Cache::Unknown);
            assert!(cache == Cache::Unknown || bytes == *b"bcd");
            assert!(!cache.read(&file, &mut bytes, 2), "{cache:?} read past the end");
        }
    }
}
