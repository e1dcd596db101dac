//! The baseline: read everything, and trust nobody.

use bytes::Bytes;

use crate::{
    contract::{Context, Protocol},
    vocabulary::{Message, PeerId, Violation},
};

pub(crate) struct Naive;

impl Naive {
    pub(crate) fn start(cx: &mut Context) -> Self {
        cx.enter_phase(0);
        cx.read(cx.params().whole());
        Self
    }
}

impl Protocol for Naive {
    fn on_message(
        &mut self,
        _: &mut Context,
        _: PeerId,
        message: Message,
        _: Bytes,
    ) -> Result<(), Violation> {
        if message.is_about_pieces() { Ok(()) } else { Err(Violation::foreign()) }
    }

    fn advance(&mut self, _: &mut Context) {}

    fn waiting_for(&mut self, _: &Context) -> Vec<PeerId> {
        Vec::new()
    }
}
