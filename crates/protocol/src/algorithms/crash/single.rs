//! `single-crash`: the paper's Algorithm 1.
//!
//! After the three stages of the first phase, a peer either knows everything, which is the paper's
//! *completion mode*, or has been told "me neither" by all but the one it misses. Then all of those
//! missed the same peer, whose block they share out in the second phase, one chunk each.
//!
//! The second phase has only a stage 1. If the missing peer has crashed, each of the others reads
//! its chunk or has come by it some other way, and answers. If another has crashed, the missing
//! peer is up, and the request for its block still stands.

use super::stages::{Assignment, Orphans, Stages};
use crate::{
    contract::{Context, Protocol},
    shared::pieces::Pieces,
    vocabulary::PeerId,
};

pub(crate) fn single_crash(cx: &mut Context) -> Box<dyn Protocol> {
    let (pieces, peers) = (Pieces::new(cx.params()), cx.settings().peers());
    let succession = move |_, orphans: Orphans| {
        orphans.into_iter().flat_map(|(missing, _)| reassign(pieces, peers, missing)).collect()
    };
    Box::new(Stages::start(cx, 1, Box::new(succession)))
}

/// Gives the longest chunks to the peers with the shortest blocks, so that no two loads differ by
/// more than a unit.
fn reassign(pieces: Pieces, peers: usize, missing: PeerId) -> Assignment {
    let mut heirs: Vec<_> = PeerId::all(peers).filter(|&peer| peer != missing).collect();
    heirs.sort_by_key(|&peer| pieces.span(pieces.block(peer)).len());
    let chunks = pieces.chunks_of(pieces.block(missing));
    let mut chunks: Vec<_> = chunks.map(|chunk| pieces.of_chunks(chunk..chunk + 1)).collect();
    chunks.sort_by_key(|chunk| std::cmp::Reverse(pieces.span(chunk.clone()).len()));
    heirs
        .into_iter()
        .zip(chunks)
        .map(|(heir, chunk)| (heir, [chunk].into_iter().collect()))
        .collect()
}
