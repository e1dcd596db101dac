//! What a protocol must provide, and which one the settings name.

use std::fmt;

use bytes::Bytes;

use super::{Context, ProbeId, TimerId};
use crate::{
    BitRange, PeerId, ProtocolKind,
    committee::Committee,
    crash,
    cycles::{Cycles, Schedule},
    message::Message,
    naive::Naive,
    witness::Witness,
};

/// Something that no honest peer sends. The sender is dropped, which unlike a conviction lowers
/// no threshold.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Violation(String);

impl Violation {
    /// Says what the peer sent.
    pub fn new(what: impl fmt::Display) -> Self {
        Self(what.to_string())
    }

    /// A message that belongs to another protocol.
    pub fn foreign() -> Self {
        Self::new("a message of another protocol")
    }
}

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

    /// Whether it could go on, but chooses to wait. That is not a stall.
    fn is_patient(&self) -> bool {
        false
    }
}

/// Starts the protocol that the settings name.
pub fn protocol_for(cx: &mut Context) -> Box<dyn Protocol> {
    match cx.settings().protocol() {
        ProtocolKind::Witness => Box::new(Witness::start(cx)),
        ProtocolKind::SingleCrash => crash::single_crash(cx),
        ProtocolKind::MultiCrash => crash::multi_crash(cx),
        ProtocolKind::Committee => Box::new(Committee::start(cx)),
        ProtocolKind::TwoCycle | ProtocolKind::MultiCycle => {
            let schedule = Schedule::new(cx.params());
            Box::new(Cycles::start(cx, schedule))
        }
        ProtocolKind::Naive => Box::new(Naive::start(cx)),
    }
}
