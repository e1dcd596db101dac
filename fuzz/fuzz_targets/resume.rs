//! A part file of 8 bytes, then a resume state. Nothing in them is fatal, what is kept lies within
//! the array, and a second restart keeps the same.
#![no_main]

use std::{env, fs, path::Path, process};

use bucketline_node::resumed_bits;

// The length and the identities of the pinned states, which are the seeds.
const BITS: u64 = 61;
const IDENTITIES: [(&str, usize); 2] = [("v1", 1), ("trusting", 0)];

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((part, state)) = bytes.split_first_chunk::<8>() else { return };
    // On a disk, the syncs would take far longer than the rest.
    let memory = Path::new("/dev/shm");
    let parent = if memory.is_dir() { memory.into() } else { env::temp_dir() };
    let dir = parent.join(format!("bucketline-fuzz-{}", process::id()));
    fs::create_dir(&dir).unwrap();
    // The part file's last bit is outside the array, so it is free to choose the identity.
    let (version, max_liars) = IDENTITIES[usize::from(part[7] & 1)];
    fs::write(dir.join(".out.bucketline.part"), part).unwrap();
    fs::write(dir.join(".out.bucketline.state"), state).unwrap();
    let restart = || {
        let kept = resumed_bits(&dir.join("out"), version, max_liars, BITS).unwrap();
        Vec::from_iter(kept.iter())
    };
    let kept = restart();
    assert!(kept.iter().all(|run| run.start < run.end && run.end <= BITS));
    assert_eq!(restart(), kept);
    fs::remove_dir_all(&dir).unwrap();
});
