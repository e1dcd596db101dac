//! The stages of a download, and how each takes an event.

use bytes::Bytes;

use super::{catch_up::CatchUp, survey::Survey};
use crate::{
    contract::{Context, ProbeId, Protocol, TimerId},
    vocabulary::{BitRange, Message, PeerId, Violation},
};

pub(super) enum Stage {
    Survey(Survey),
    CatchUp(Box<CatchUp>),
    Working(Box<dyn Protocol>),
}

/// Each method means what it does in [`Protocol`].
impl Stage {
    pub(super) fn on_link_up(&mut self, cx: &mut Context, peer: PeerId) {
        if let Self::Working(protocol) = self {
            protocol.on_link_up(cx, peer);
        }
    }

    pub(super) fn on_link_down(&mut self, cx: &mut Context, peer: PeerId) {
        if let Self::Working(protocol) = self {
            protocol.on_link_down(cx, peer);
        }
    }

    pub(super) fn on_message(
        &mut self,
        cx: &mut Context,
        from: PeerId,
        message: Message,
        body: Bytes,
    ) -> Result<(), Violation> {
        match self {
            Self::Survey(_) => Ok(()),
            Self::CatchUp(catch_up) => catch_up.collector.on_message(cx, from, message, &body),
            Self::Working(protocol) => protocol.on_message(cx, from, message, body),
        }
    }

    pub(super) fn on_learned(&mut self, cx: &mut Context, range: BitRange) {
        match self {
            Self::Survey(_) => {}
            Self::CatchUp(catch_up) => catch_up.collector.on_learned(cx, range),
            Self::Working(protocol) => protocol.on_learned(cx, range),
        }
    }

    pub(super) fn on_probe(&mut self, cx: &mut Context, id: ProbeId, values: &[bool]) {
        match self {
            Self::Survey(_) => {}
            Self::CatchUp(catch_up) => catch_up.collector.on_probe(cx, id, values),
            Self::Working(protocol) => protocol.on_probe(cx, id, values),
        }
    }

    pub(super) fn on_timer(&mut self, cx: &mut Context, id: TimerId) {
        match self {
            Self::Survey(survey) => survey.on_timer(id),
            Self::CatchUp(catch_up) => catch_up.on_timer(cx, id),
            Self::Working(protocol) => protocol.on_timer(cx, id),
        }
    }

    pub(super) fn abandon(self, cx: &mut Context) {
        match self {
            Self::Survey(_) => {}
            Self::CatchUp(catch_up) => catch_up.collector.abandon(cx),
            Self::Working(protocol) => protocol.abandon(cx),
        }
    }

    pub(super) fn is_patient(&self) -> bool {
        matches!(self, Self::Working(protocol) if protocol.is_patient())
    }

    pub(super) fn waiting_for(&mut self, cx: &Context) -> Vec<PeerId> {
        let others = cx.params().others();
        match self {
            _ if cx.is_complete() || cx.gave_up() => Vec::new(),
            Self::Survey(_) => others.filter(|&peer| !cx.link(peer).is_resolved()).collect(),
            Self::CatchUp(catch_up) => {
                others.filter(|&peer| catch_up.collector.is_owed_by(peer)).collect()
            }
            Self::Working(protocol) => protocol.waiting_for(cx),
        }
    }
}
