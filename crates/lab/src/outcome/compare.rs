//! Compares outputs with the input, byte for byte, in one pass and constant memory.

use std::{
    fs::File,
    io::{self, Read},
    path::PathBuf,
};

use anyhow::Context;

/// Large enough to amortize system calls, and small enough to stay in the cache.
const BLOCK_BYTES: u64 = 256 << 10;

/// What is at a peer's output path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Found {
    Nothing,
    Exact,
    /// It differs from the input at this offset, or one of the two ends there.
    Wrong {
        byte: u64,
    },
}

/// What is at each of `paths`, compared with `input`.
pub(crate) fn compare(mut input: impl Read, paths: &[PathBuf]) -> anyhow::Result<Vec<Found>> {
    let unreadable = |index: usize| format!("cannot read {}", paths[index].display());
    let mut found = vec![Found::Nothing; paths.len()];
    let mut open = Vec::new();
    for (index, path) in paths.iter().enumerate() {
        match File::open(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            file => {
                open.push((index, file.with_context(|| unreadable(index))?));
                found[index] = Found::Exact;
            }
        }
    }
    let (mut wanted, mut held, mut offset) = (Vec::new(), Vec::new(), 0);
    while !open.is_empty() {
        read_block(&mut input, &mut wanted).context("cannot read the input again")?;
        for (index, file) in &mut open {
            read_block(file, &mut held).with_context(|| unreadable(*index))?;
            if held != wanted {
                let same = held.iter().zip(&wanted).take_while(|(a, b)| a == b).count();
                found[*index] = Found::Wrong { byte: offset + same as u64 };
            }
        }
        open.retain(|(index, _)| found[*index] == Found::Exact && !wanted.is_empty());
        offset += BLOCK_BYTES;
    }
    Ok(found)
}

fn read_block(from: &mut impl Read, block: &mut Vec<u8>) -> io::Result<()> {
    block.clear();
    block.reserve(BLOCK_BYTES as usize);
    from.take(BLOCK_BYTES).read_to_end(block).map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_difference_is_found_with_its_offset() {
        let dir = tempfile::tempdir().unwrap();
        let length = 2 * BLOCK_BYTES;
        let input: Vec<_> = (0..length).map(|i| (i % 251) as u8).collect();
        let mut flipped = input.clone();
        flipped[300_000] ^= 1;
        let longer = [&input[..], &[0]].concat();
        let mut paths = vec![dir.path().join("missing")];
        for content in [&input[..], &flipped, &longer, &input[..7]] {
            paths.push(dir.path().join(paths.len().to_string()));
            std::fs::write(paths.last().unwrap(), content).unwrap();
        }
        let wrong = |byte| Found::Wrong { byte };
        assert_eq!(
            compare(&input[..], &paths).unwrap(),
            [Found::Nothing, Found::Exact, wrong(300_000), wrong(length), wrong(7)]
        );
    }
}
