//! Routes each event to the part that it concerns, and moves from one [`Stage`] to the next.

use std::mem;

use bytes::Bytes;

use super::{
    catch_up::CatchUp,
    stage::Stage,
    stall::StallWatch,
    survey::{Survey, Verdict},
};
use crate::{
    algorithms::protocol_for,
    contract::{Action, Context, Event, Notice, Protocol, Reach},
    shared::pieces::{Collector, Server},
    vocabulary::{Message, PeerId, Status, Violation},
};

type Starter = Box<dyn FnOnce(&mut Context) -> Box<dyn Protocol> + Send>;

/// The parts of a download that act through a [`Context`].
pub(super) struct Orchestrator {
    stage: Stage,
    server: Server,
    stall: StallWatch,
    status: Status,
    /// Replaces the protocol that the settings name.
    pub(super) starter: Option<Starter>,
    /// Whether anything has happened since the last advance.
    pub(super) needs_advance: bool,
}

/// Taking note of events.
impl Orchestrator {
    pub(super) fn new(cx: &mut Context) -> Self {
        Self {
            stage: Stage::Survey(Survey::start(cx)),
            server: Server::new(cx.params()),
            stall: StallWatch::default(),
            status: Status::Joining,
            starter: None,
            needs_advance: true,
        }
    }

    pub(super) fn handle(&mut self, cx: &mut Context, event: Event) {
        self.needs_advance = true;
        match event {
            Event::LinkUp(peer) => self.set_reach(cx, peer, Reach::Up),
            Event::LinkDown(peer) => self.set_reach(cx, peer, Reach::Lost),
            Event::Unreachable(peer) if cx.link(peer).reach == Reach::Untried => {
                self.set_reach(cx, peer, Reach::Unreachable);
            }
            Event::Frame(from, frame) if cx.link(from).is_up() => {
                if let Err(violation) = self.on_frame(cx, from, &frame) {
                    self.drop_peer(cx, from, violation);
                }
            }
            Event::Unreachable(_) | Event::Frame(..) => {}
            Event::SourceData(range, covering) => {
                cx.state.pending.remove(range);
                cx.note_progress();
                cx.learn(range, &covering);
            }
            Event::Probed(id, values) => {
                cx.state.pending_probes -= 1;
                cx.note_progress();
                self.stage.on_probe(cx, id, &values);
            }
            Event::Timer(id) if self.stall.is_due(id) => self.stall.check(cx, &mut self.stage),
            Event::Timer(id) => self.stage.on_timer(cx, id),
        }
    }

    fn set_reach(&mut self, cx: &mut Context, peer: PeerId, reach: Reach) {
        let link = &mut cx.state.links[peer.index()];
        if link.reach == Reach::Dropped {
            return;
        }
        let was_joined = link.is_joined();
        if link.is_up() {
            // What was decided for this connection must not go out on the next.
            cx.state.actions.retain(|action| action.recipient() != Some(peer));
        }
        link.reach = reach;
        if reach == Reach::Up {
            link.session += 1;
            link.status = None;
            cx.act(Action::Send(peer, Message::Status(self.status).encode()));
        }
        self.server.forget(peer);
        if was_joined {
            self.stage.on_link_down(cx, peer);
        }
    }

    pub(super) fn drop_peer(&mut self, cx: &mut Context, peer: PeerId, violation: Violation) {
        if cx.link(peer).reach != Reach::Dropped {
            self.needs_advance = true;
            cx.notice(Notice::Dropped(peer, violation.to_string()));
            self.set_reach(cx, peer, Reach::Dropped);
        }
    }

    fn on_frame(&mut self, cx: &mut Context, from: PeerId, frame: &Bytes) -> Result<(), Violation> {
        if frame.len() > cx.settings().max_message_bytes() {
            return Err(Violation::new(format_args!("a message of {} bytes", frame.len())));
        }
        let (message, body) = Message::decode(frame)?;
        match message {
            Message::Status(status) => {
                self.note_status(cx, from, status);
                return Ok(());
            }
            Message::Ask { form, pieces } => return self.server.on_ask(cx, from, form, &pieces),
            Message::Data { range, .. } if !range.fits(cx.params().bits) => {
                return Err(Violation::new(format_args!("data for the bits {range:?}")));
            }
            _ if message.is_about_pieces() => {}
            Message::Data { range, .. } if range.byte_len() != body.len() as u64 => {
                return Err(Violation::new("data of the wrong length"));
            }
            // This may have overtaken the status that announced it.
            _ => self.note_status(cx, from, Status::Working),
        }
        self.stage.on_message(cx, from, message, body)
    }

    fn note_status(&mut self, cx: &mut Context, peer: PeerId, status: Status) {
        let link = &mut cx.state.links[peer.index()];
        let was_joined = link.is_joined();
        link.status = link.status.max(Some(status));
        if link.is_joined() && !was_joined {
            self.stage.on_link_up(cx, peer);
        }
    }

    pub(super) fn waiting_for(&mut self, cx: &Context) -> Vec<PeerId> {
        self.stage.waiting_for(cx)
    }
}

/// Acting on them.
impl Orchestrator {
    pub(super) fn advance(&mut self, cx: &mut Context) {
        loop {
            for range in mem::take(&mut cx.state.fresh).iter() {
                self.server.on_learned(cx, range.clone().into());
                self.stage.on_learned(cx, range.into());
            }
            let moved_on = self.advance_stage(cx);
            if cx.has_failed() || (!moved_on && cx.state.fresh.is_empty()) {
                break;
            }
        }
        self.server.answer(cx);
        if cx.is_complete() && self.status != Status::Complete {
            self.announce(cx, Status::Complete);
            cx.act(Action::Complete);
        }
    }

    /// Says whether a new stage began.
    fn advance_stage(&mut self, cx: &mut Context) -> bool {
        match &mut self.stage {
            Stage::Survey(survey) => match survey.verdict(cx) {
                None => return false,
                Some(Verdict::Work) => self.start_protocol(cx),
                Some(Verdict::CatchUp) => {
                    cx.notice(Notice::CatchingUp);
                    self.stage = Stage::CatchUp(Box::new(CatchUp::start(cx)));
                }
            },
            Stage::CatchUp(catch_up) => {
                if catch_up.advance(cx) {
                    return false;
                }
                if !cx.is_complete() {
                    cx.notice(Notice::FellBack);
                }
                self.start_protocol(cx);
            }
            Stage::Working(protocol) => {
                protocol.advance(cx);
                return false;
            }
        }
        true
    }

    /// Even a peer that caught up runs the protocol, since those still at work count on it.
    fn start_protocol(&mut self, cx: &mut Context) {
        self.announce(cx, Status::Working);
        if let Stage::CatchUp(catch_up) = mem::replace(&mut self.stage, Stage::Survey(Survey::OVER))
        {
            cx.hand_over(catch_up.collector);
        }
        let mut protocol = self.starter.take().unwrap_or_else(|| Box::new(protocol_for))(cx);
        if let Some(unwanted) = cx.take_over::<Collector>() {
            unwanted.abandon(cx);
        }
        for peer in cx.params().others() {
            if cx.link(peer).is_joined() {
                protocol.on_link_up(cx, peer);
            }
        }
        self.stage = Stage::Working(protocol);
        self.stall.start(cx);
    }

    fn announce(&mut self, cx: &mut Context, status: Status) {
        self.status = status;
        let frame = Message::Status(status).encode();
        for peer in cx.params().others() {
            if cx.link(peer).is_up() {
                cx.act(Action::Send(peer, frame.clone()));
            }
        }
    }
}
