//! How the files of a tree lie in one array. It is part of the wire format.
//!
//! The array has one section for each peer, padded with zeros to one length. Every protocol gives
//! the first reader of a section all of it, so a file that lies whole in a section costs the source
//! one request. A large file is striped over all sections, and the rest are dealt to whichever
//! section is shortest. So when only some files are missing, they too are spread over all peers,
//! without the peers having to agree on which those are.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;

/// Files are cut into stripes of about this part of a section, so that sections even out.
const STRIPES_PER_SECTION: u64 = 64;

/// A shorter stripe is not worth a request, and a longer one is.
const STRIPE_BYTES: Range<u64> = 16 << 10..8 << 20;

/// Bounds the memory for a tree of very many large files.
const MAX_STRIPES: u64 = 1 << 22;

/// Consecutive bytes of one file, which are also consecutive in the array.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    /// The file's index in the listing.
    pub file: usize,
    /// Where it starts in the file.
    pub file_offset: u64,
    /// Where it starts in the array.
    pub array_offset: u64,
    /// Its length, never 0.
    pub bytes: u64,
}

impl Extent {
    /// Its bytes of the array.
    pub fn in_array(&self) -> Range<u64> {
        self.array_offset..self.array_offset + self.bytes
    }

    /// Its bytes of the file.
    pub fn in_file(&self) -> Range<u64> {
        self.file_offset..self.file_offset + self.bytes
    }
}

/// The place of every byte of some files in an array.
#[derive(Debug, PartialEq, Eq)]
pub struct Layout {
    /// In the array's order.
    extents: Vec<Extent>,
    /// Indices of `extents`, by file and then by offset in it.
    by_file: Vec<u32>,
    /// The bytes of files in each section.
    shares: Vec<u64>,
    section_bytes: u64,
}

impl Layout {
    /// The most that its files may come to: 1 PiB. Offsets in bits then fit in 64 bits with ease.
    pub const MAX_BYTES: u64 = 1 << 50;

    /// Lays out `files`, which are pairs of index and length, for `peers` peers.
    pub fn new(files: impl IntoIterator<Item = (usize, u64)>, peers: usize) -> Self {
        let mut dealt = deal(files.into_iter().filter(|&(_, bytes)| bytes > 0).collect(), peers);
        dealt.sort_unstable_by_key(|(section, extent)| (*section, extent.file));
        let mut shares = vec![0; peers];
        for (section, extent) in &mut dealt {
            extent.array_offset = shares[*section];
            shares[*section] += extent.bytes;
        }
        let section_bytes = shares.iter().copied().max().unwrap_or(0);
        let place = |(section, extent): (usize, Extent)| Extent {
            array_offset: section as u64 * section_bytes + extent.array_offset,
            ..extent
        };
        let extents: Vec<_> = dealt.into_iter().map(place).collect();
        let mut by_file: Vec<_> = (0..extents.len() as u32).collect();
        by_file.sort_unstable_by_key(|&at| {
            (extents[at as usize].file, extents[at as usize].file_offset)
        });
        Self { extents, by_file, shares, section_bytes }
    }

    /// The length of the array, padding included.
    pub fn array_bytes(&self) -> u64 {
        self.section_bytes * self.shares.len() as u64
    }

    /// What each peer reads when all is well, starting with peer 1.
    pub fn shares(&self) -> &[u64] {
        &self.shares
    }

    /// The bytes of the array that belong to no file. Some of the ranges are empty.
    pub fn padding(&self) -> impl Iterator<Item = Range<u64>> {
        let length = self.section_bytes;
        (0..).zip(&self.shares).map(move |(at, share)| at * length + share..(at + 1) * length)
    }

    /// The parts of files within `bytes` of the array, in order. What lies between them is padding.
    pub fn within(&self, bytes: Range<u64>) -> impl Iterator<Item = Extent> {
        let first = self.extents.partition_point(|extent| extent.in_array().end <= bytes.start);
        self.extents[first..].iter().map_while(move |extent| {
            let start = extent.array_offset.max(bytes.start);
            let end = extent.in_array().end.min(bytes.end);
            (start < end).then(|| Extent {
                file: extent.file,
                file_offset: extent.file_offset + (start - extent.array_offset),
                array_offset: start,
                bytes: end - start,
            })
        })
    }

    /// The extents of one file, from its start to its end.
    pub fn of_file(&self, file: usize) -> impl Iterator<Item = Extent> + Clone {
        let first = self.by_file.partition_point(|&at| self.extents[at as usize].file < file);
        let extents = self.by_file[first..].iter().map(|&at| self.extents[at as usize]);
        extents.take_while(move |extent| extent.file == file)
    }
}

/// Cuts `files` into stripes, and gives each a section: the longest first, to the shortest section.
fn deal(mut files: Vec<(usize, u64)>, peers: usize) -> Vec<(usize, Extent)> {
    let total: u64 = files.iter().map(|(_, bytes)| bytes).sum();
    let stripe_bytes = (total / (STRIPES_PER_SECTION * peers as u64))
        .clamp(STRIPE_BYTES.start, STRIPE_BYTES.end)
        .max(total / MAX_STRIPES);
    let stripes = |bytes: u64| bytes.div_ceil(stripe_bytes).min(peers as u64);
    files.sort_unstable_by_key(|&(file, bytes)| (Reverse(bytes / stripes(bytes)), file));

    // Ties go by lot, or else changing every k-th file would burden one peer alone.
    let lot = |section: usize, load: u64| {
        let hash =
            blake3::hash([load.to_le_bytes(), (section as u64).to_le_bytes()].as_flattened());
        u64::from_le_bytes(std::array::from_fn(|at| hash.as_bytes()[at]))
    };
    let rank = |section, load| Reverse((load, lot(section, load), section));
    let mut shortest: BinaryHeap<_> = (0..peers).map(|section| rank(section, 0)).collect();
    let mut dealt = Vec::with_capacity(files.len());
    for (file, length) in files {
        let count = stripes(length);
        let boundary =
            |stripe| (u128::from(length) * u128::from(stripe) / u128::from(count)) as u64;
        let takers: Vec<_> = (0..count).map_while(|_| shortest.pop()).collect();
        for (stripe, Reverse((load, _, section))) in (0..count).zip(takers) {
            let (file_offset, bytes) = (boundary(stripe), boundary(stripe + 1) - boundary(stripe));
            dealt.push((section, Extent { file, file_offset, array_offset: 0, bytes }));
            shortest.push(rank(section, load + bytes));
        }
    }
    dealt
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn layout(sizes: &[u64], peers: usize) -> Layout {
        Layout::new(sizes.iter().copied().enumerate(), peers)
    }

    /// The most that one section holds of the `chosen` files.
    fn largest_share(layout: &Layout, chosen: impl Iterator<Item = usize>) -> u64 {
        let mut shares = vec![0; layout.shares.len()];
        for extent in chosen.flat_map(|file| layout.of_file(file)) {
            shares[(extent.array_offset / layout.section_bytes) as usize] += extent.bytes;
        }
        shares.into_iter().max().unwrap()
    }

    #[test]
    fn small_files_stay_whole_and_any_part_of_them_is_spread() {
        let layout = layout(&[4096; 10_000], 8);
        assert_eq!((layout.extents.len(), layout.shares()), (10_000, &[1250 * 4096; 8][..]));
        assert!(largest_share(&layout, 1003..1803) <= 101 * 4096);
        assert!(largest_share(&layout, (0..10_000).step_by(8)) <= 190 * 4096);
    }

    #[test]
    fn a_large_file_is_shared_evenly_by_itself() {
        let sizes = [&[40 << 20, 16 << 20, 3 << 20][..], &[5000; 200]].concat();
        let layout = layout(&sizes, 16);
        for (file, size) in sizes.iter().enumerate().take(3) {
            assert_eq!(largest_share(&layout, file..file + 1), size / 16);
        }
        assert!(layout.array_bytes() <= sizes.iter().sum::<u64>() + 16 * 5000);
    }

    /// Peers with different layouts would mix up each other's data.
    #[test]
    fn the_layout_is_pinned() {
        let sizes: Vec<_> = (0..300_u64).map(|file| (file % 50).pow(4) + file % 3).collect();
        let fields = |it: &Extent| [it.file as u64, it.file_offset, it.array_offset, it.bytes];
        let numbers = layout(&sizes, 7).extents.iter().flat_map(fields).collect::<Vec<_>>();
        let bytes: Vec<_> = numbers.into_iter().flat_map(u64::to_le_bytes).collect();
        assert_eq!(&blake3::hash(&bytes).to_hex()[..16], "d7b3ae435b33ff07");
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn every_byte_has_one_place_and_sections_are_even(
            sizes in prop::collection::vec((0_u32..34, 0_u64..1 << 34), 0..40),
            peers in 1_usize..20,
        ) {
            let sizes: Vec<_> = sizes.into_iter().map(|(shift, size)| size >> shift).collect();
            let layout = layout(&sizes, peers);
            for (file, &size) in sizes.iter().enumerate() {
                let follow = |at, it: Extent| (it.file_offset == at).then_some(at + it.bytes);
                prop_assert_eq!(layout.of_file(file).try_fold(0, follow), Some(size));
            }
            let files = layout.within(0..u64::MAX).map(|extent| extent.in_array());
            let mut ranges: Vec<_> = files.chain(layout.padding()).collect();
            ranges.sort_by_key(|range| (range.start, range.end));
            let follow = |at, range: &Range<u64>| (range.start == at).then_some(range.end);
            prop_assert_eq!(ranges.iter().try_fold(0, follow), Some(layout.array_bytes()));
            let even = sizes.iter().sum::<u64>() / peers as u64;
            prop_assert!(layout.section_bytes <= even + (even / 64).max(16 << 10) + 40);
        }
    }
}
