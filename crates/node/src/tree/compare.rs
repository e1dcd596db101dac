//! Warning of peers whose listing is not this one's.
//!
//! Such a peer is left out by the terms of the channel. That only says that two hashes differ, so
//! each peer also attaches a summary of its listing, from which the others work out how.

use std::{collections::HashSet, convert::Infallible};

use bucketline_net::Mesh;
use bucketline_protocol::codec;
use bucketline_source::tree::{Listing, Summary};
use tracing::warn;

/// The name of the note that carries a summary.
pub(super) const NOTE: &str = "summary";

pub(super) fn note(summary: &Summary) -> String {
    hex::encode(codec::encode(summary))
}

/// Warns once of each peer that opens `channel` with another summary than `ours` of `listing`.
pub(super) async fn watch(
    mesh: &Mesh,
    channel: &str,
    listing: &Listing,
    ours: &Summary,
) -> Infallible {
    let (mut changes, mut told, own) = (mesh.watch_openings(), HashSet::new(), note(ours));
    loop {
        for opening in mesh.openings() {
            if *opening.name == *channel
                && let Some(note) = opening.get(NOTE).filter(|&note| note != own)
                && told.insert(opening.peer)
                && let Some(theirs) = hex::decode(note).ok().and_then(|it| codec::decode(&it).ok())
                && let Some(how) = ours.difference(listing, &theirs)
            {
                warn!("peer {} has another listing: {how}", opening.peer);
            }
        }
        if changes.changed().await.is_err() {
            return std::future::pending().await;
        }
    }
}
