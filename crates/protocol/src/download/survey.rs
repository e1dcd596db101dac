//! A look around before spending anything: have the others finished already?

use std::time::Duration;

use crate::{
    contract::{Context, TimerId},
    vocabulary::ProtocolKind,
};

/// The longest that a peer whose packets vanish can delay the start.
const LONGEST: Duration = Duration::from_secs(1);
/// Surveying and catching up look at every peer on each event. A larger randomized cluster, whose
/// protocol does not, is better off reading its one short segment.
const MOST_RANDOMIZED_PEERS: usize = 128;

pub(super) enum Verdict {
    /// Enough peers claim to be complete to vouch for everything.
    CatchUp,
    Work,
}

pub(super) struct Survey {
    /// `None` once time is up.
    deadline: Option<TimerId>,
}

impl Survey {
    pub(super) const OVER: Self = Self { deadline: None };

    pub(super) fn start(cx: &mut Context) -> Self {
        let wait = cx.params().patience.after(Duration::ZERO).min(LONGEST);
        let (protocol, peers) = (cx.settings().protocol(), cx.settings().peers());
        let too_large = protocol.is_randomized() && peers > MOST_RANDOMIZED_PEERS;
        let useful = protocol != ProtocolKind::Naive && !too_large && !cx.is_complete();
        Self { deadline: (useful && !wait.is_zero()).then(|| cx.set_timer(wait)) }
    }

    pub(super) fn on_timer(&mut self, id: TimerId) {
        self.deadline.take_if(|deadline| *deadline == id);
    }

    pub(super) fn verdict(&self, cx: &Context) -> Option<Verdict> {
        if self.deadline.is_none() {
            return Some(Verdict::Work);
        }
        let (mut complete, mut incomplete, mut unresolved) = (0, 0, 0);
        for link in cx.params().others().map(|peer| cx.link(peer)) {
            match (link.is_resolved(), link.is_up()) {
                (false, _) => unresolved += 1,
                (true, true) if link.is_complete() => complete += 1,
                (true, true) => incomplete += 1,
                (true, false) => {}
            }
        }
        if complete > cx.settings().max_liars() {
            Some(Verdict::CatchUp)
        } else {
            // More than the faulty ones are at work, so the cluster counts on this peer's share.
            (incomplete > cx.settings().max_faults() || unresolved == 0).then_some(Verdict::Work)
        }
    }
}
