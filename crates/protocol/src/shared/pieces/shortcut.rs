//! Taking what is missing from peers that have finished, rather than waiting for the late.
//!
//! Finished peers do not stay for ever, so a peer that is far behind them must not leave this until
//! its later phases. The requests are favours: nobody becomes late by them, so they can neither
//! block a phase nor loosen the bound on Q.

use std::time::Duration;

use crate::{
    contract::Context,
    vocabulary::{Form, PeerId},
};

/// In a healthy run the last answers are on their way by now, and would only come twice.
const GRACE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) enum Shortcut {
    #[default]
    Closed,
    OpenFrom(Duration),
    Taken,
}

impl Shortcut {
    /// Whom to ask now for every open piece, and in what form. That happens once at most.
    pub(super) fn helpers(&mut self, cx: &mut Context, late: &[PeerId]) -> Vec<(PeerId, Form)> {
        let helps = |peer: &PeerId| {
            cx.claims_complete(*peer) && cx.session(*peer).is_some() && !late.contains(peer)
        };
        let mut helpers: Vec<_> = cx.params().others().filter(helps).collect();
        let max_liars = cx.settings().max_liars();
        match *self {
            _ if helpers.len() + cx.convicts() <= max_liars || helpers.is_empty() => {}
            Self::Closed => {
                *self = Self::OpenFrom(cx.now() + GRACE);
                // Any event brings the protocol back here, so the id is not needed.
                cx.set_timer(GRACE);
            }
            Self::OpenFrom(from) if cx.now() >= from => {
                *self = Self::Taken;
                let turn = cx.me().index() % helpers.len();
                let body = (helpers.swap_remove(turn), Form::Body);
                let digests = helpers.into_iter().filter(|_| max_liars > 0);
                return digests.map(|peer| (peer, Form::Digest)).chain([body]).collect();
            }
            Self::OpenFrom(_) | Self::Taken => {}
        }
        Vec::new()
    }
}
