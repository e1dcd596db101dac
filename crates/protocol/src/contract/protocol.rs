//! What a protocol must provide.

use bytes::Bytes;

use super::{
    context::Context,
    io::{ProbeId, TimerId},
};
use crate::vocabulary::{BitRange, Message, PeerId, Violation};

/// A download protocol. The `on_*` methods take note, and [`Protocol::advance`] acts on it.
///
/// A protocol may start with any bits already known, even all, and it goes on serving others after
/// it is complete. Messages come in any order, and again after each reconnect.
pub trait Protocol: Send {
    /// A fresh connection to a peer that runs the protocol. Whatever was sent to it before may be
    /// lost, and it may have restarted: send again what is still owed.
    fn on_link_up(&mut self, _cx: &mut Context, _peer: PeerId) {}

    /// That connection is gone.
    fn on_link_down(&mut self, _cx: &mut Context, _peer: PeerId) {}

    /// Any message but a status or an `Ask`. The range of a `Data` message lies within the array,
    /// and unless it is labelled [`Message::ANSWER`] its body has the right length. Answers to
    /// requests that the protocol did not make are left over from catching up, and no violation.
    fn on_message(
        &mut self,
        cx: &mut Context,
        from: PeerId,
        message: Message,
        body: Bytes,
    ) -> Result<(), Violation>;

    /// These bits became known, from the source or through [`Context::learn`].
    fn on_learned(&mut self, _cx: &mut Context, _range: BitRange) {}

    /// The answer to a [`Context::probe`]; ignore an id that is not yours.
    fn on_probe(&mut self, _cx: &mut Context, _id: ProbeId, _values: &[bool]) {}

    /// A timer fired; ignore an id that is not yours.
    fn on_timer(&mut self, _cx: &mut Context, _id: TimerId) {}

    /// Takes every step that is now possible. Called after each batch of events.
    fn advance(&mut self, cx: &mut Context);

    /// The peers whose messages it is waiting for.
    fn waiting_for(&mut self, cx: &Context) -> Vec<PeerId>;

    /// Ends it early, for a download that skips to a higher rung. It must release what it holds.
    fn abandon(self: Box<Self>, _cx: &mut Context) {}

    /// Whether it could go on, but chooses to wait. That is not a stall.
    fn is_patient(&self) -> bool {
        false
    }
}
