//! Meeting the other members: a short wait for all of them, and noticing a wrong secret.

use std::time::Duration;

use anyhow::anyhow;
use bucketline_console::output::list;
use bucketline_node::{Peer, status::Link};
use tokio::time::{Instant, sleep};

/// Machines that one command started are up within this. Starting without one of them would have
/// its share read twice.
const GATHERING: Duration = Duration::from_secs(5);

/// How long most members must hold other keys before that is believed. The fetch before this one
/// may still be leaving their ports.
const REJECTED_FOR: Duration = Duration::from_secs(3);

const LOOK_EVERY: Duration = Duration::from_millis(10);

/// Waits until every member is linked, or a moment of the `join_window` has passed.
pub(super) async fn gather(peer: &Peer, join_window: Duration, may_be_rejected: bool) {
    let deadline = Instant::now() + GATHERING.min(join_window);
    loop {
        let links = peer.status().links;
        if links.iter().all(|link| link.up) {
            return;
        }
        // A machine that is about to be rejected should draw nothing.
        if Instant::now() >= deadline && !(may_be_rejected && is_outnumbered(&links)) {
            return tracing::info!("starting without {}", names(&links, |link| !link.up));
        }
        sleep(LOOK_EVERY).await;
    }
}

/// The members that have never been linked, if any.
pub(super) fn absent(peer: &Peer) -> Option<String> {
    let links = peer.status().links;
    (!links.iter().all(has_been_up)).then(|| names(&links, |link| !has_been_up(link)))
}

/// Resolves if this machine turns out to be the odd one: no member accepts its key, and most have
/// answered with keys that it did not derive.
pub(super) async fn rejection(peer: &Peer) -> anyhow::Error {
    let mut since = None;
    loop {
        let links = peer.status().links;
        if links.is_empty() || links.iter().any(has_been_up) {
            return std::future::pending().await;
        }
        if !is_outnumbered(&links) {
            since = None;
        } else if since.get_or_insert_with(Instant::now).elapsed() >= REJECTED_FOR {
            return anyhow!(
                "this machine's secret is not the one that {} use, so they refuse it; give every \
                 machine the same secret, hosts and --job",
                names(&links, |link| link.wrong_key)
            );
        }
        sleep(10 * LOOK_EVERY).await;
    }
}

fn is_outnumbered(links: &[Link]) -> bool {
    let strangers = links.iter().filter(|link| link.wrong_key).count();
    2 * strangers > links.len() && !links.iter().any(has_been_up)
}

fn has_been_up(link: &Link) -> bool {
    link.up || link.bytes_received > 0
}

fn names(links: &[Link], which: impl Fn(&Link) -> bool) -> String {
    const MOST: usize = 8;
    let links = Vec::from_iter(links.iter().filter(|link| which(link)));
    let shown =
        list(links.iter().take(MOST).map(|it| format!("peer {} ({})", it.peer, it.address)));
    match links.len().saturating_sub(MOST) {
        0 => shown,
        more => format!("{shown} and {more} more"),
    }
}
