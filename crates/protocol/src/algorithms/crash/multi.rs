//! `multi-crash`: the paper's Algorithm 2, with its faster stage 3.
//!
//! Each phase leaves a peer lacking the chunks of at most f owners, and the next spreads those over
//! all k, so what is lacking shrinks by f / k a phase. In the last phase about k chunks are left,
//! and the peer reads them itself. That sums to about n / (k − f).
//!
//! Every peer must give a chunk the same owner, since an owner reads only what it lacks and
//! believes to be its own. [`Owners`] therefore looks at nothing but the phase and the chunk.

use super::{
    Owners,
    stages::{Assignment, Orphans, Stages},
};
use crate::{
    contract::{Context, Protocol},
    shared::pieces::Pieces,
    vocabulary::PeerId,
};

pub(crate) fn multi_crash(cx: &mut Context) -> Box<dyn Protocol> {
    let owners = Owners::new(cx.params());
    multi_crash_with(cx, move |phase, chunks| chunks.iter().map(|&c| owners.of(phase, c)).collect())
}

/// Starts `multi-crash` with another owner function. Given a phase, and in ascending order the
/// chunks that this peer lacks from one missing owner, `reassign` names the next owner of each.
pub fn multi_crash_with(
    cx: &mut Context,
    mut reassign: impl FnMut(u32, &[u64]) -> Vec<PeerId> + Send + 'static,
) -> Box<dyn Protocol> {
    let (me, pieces) = (cx.me(), Pieces::new(cx.params()));
    let last_phase = Owners::new(cx.params()).last_phase();
    let succession = move |phase, orphans: Orphans| {
        let mut assignment = Assignment::new();
        for (_, chunks) in orphans {
            let last = phase == last_phase;
            let owners = if last { vec![me; chunks.len()] } else { reassign(phase, &chunks) };
            for (owner, chunk) in owners.into_iter().zip(chunks) {
                assignment.entry(owner).or_default().insert(pieces.of_chunks(chunk..chunk + 1));
            }
        }
        assignment
    };
    Box::new(Stages::start(cx, last_phase, Box::new(succession)))
}
