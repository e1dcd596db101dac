//! One peer's side of one download.
//!
//! The contract, for every driver: feed any number of [`Event`]s to [`Download::handle`], then
//! call [`Download::poll`] until it gives no more [`Action`]s. Poll once at the start, too.
//!
//! A download first surveys the others, and catches up from them if they have finished. Otherwise,
//! and afterwards, it runs its [`Protocol`]. Throughout, it answers requests for settled pieces.
//! Protocol messages flow only between peers that have both said that they are working, so nothing
//! has to be kept for a protocol that has not started.

mod catch_up;
mod context;
mod io;
mod link;
mod protocol;
mod survey;

use std::{mem, time::Duration};

use bytes::Bytes;

use self::{
    catch_up::CatchUp,
    context::State,
    link::Reach,
    survey::{Survey, Verdict},
};
pub use self::{
    context::Context,
    io::{Action, DataSend, Event, Notice, ProbeId, TimerId},
    protocol::{Protocol, Violation, protocol_for},
};
use crate::{
    PeerId,
    message::{Message, Status},
    params::Params,
    pieces::Server,
    runs::Runs,
    store::Store,
};

type Starter = Box<dyn FnOnce(&mut Context) -> Box<dyn Protocol> + Send>;

enum Stage {
    Survey(Survey),
    CatchUp(Box<CatchUp>),
    Working(Box<dyn Protocol>),
}

/// An honest peer's download, over a store of type `S`.
pub struct Download<S> {
    state: State,
    store: S,
    course: Course,
}

/// The parts that act through a [`Context`].
struct Course {
    stage: Stage,
    server: Server,
    /// Replaces the protocol that the settings name.
    starter: Option<Starter>,
    status: Status,
    stall_check: Option<TimerId>,
    /// Whether anything has happened since the last advance.
    stirred: bool,
}

impl<S: Store> Download<S> {
    /// A download whose `store` already holds the settled bits `known`.
    pub fn new(params: Params, mut store: S, known: Runs) -> Self {
        let mut state = State::new(params, known);
        let survey = Survey::start(&mut Context { state: &mut state, store: &mut store });
        let course = Course {
            stage: Stage::Survey(survey),
            server: Server::new(&params),
            starter: None,
            status: Status::Joining,
            stall_check: None,
            stirred: true,
        };
        Self { state, store, course }
    }

    /// Runs the protocol that `start` makes, in place of the one that the settings name.
    pub fn with_protocol(
        mut self,
        start: impl FnOnce(&mut Context) -> Box<dyn Protocol> + Send + 'static,
    ) -> Self {
        self.course.starter = Some(Box::new(start));
        self
    }

    /// Takes note of `event`, which happened `now` after the download began.
    pub fn handle(&mut self, now: Duration, event: Event) {
        if !self.state.failed {
            self.state.now = now;
            let (course, mut cx) = self.split();
            course.handle(&mut cx, event);
        }
    }

    /// The next thing to do.
    pub fn poll(&mut self) -> Option<Action> {
        if mem::take(&mut self.course.stirred) && !self.state.failed {
            let (course, mut cx) = self.split();
            course.advance(&mut cx);
        }
        self.state.actions.pop_front()
    }

    /// Ignores `peer` from here on, for breaking a limit that the driver keeps.
    pub fn drop_peer(&mut self, peer: PeerId, violation: Violation) {
        let (course, mut cx) = self.split();
        course.drop_peer(&mut cx, peer, violation);
    }

    /// The peers that hold the download up.
    pub fn waiting_for(&mut self) -> Vec<PeerId> {
        let (course, cx) = self.split();
        course.waiting_for(&cx)
    }

    /// Whether every other peer is complete, or dropped, so that nobody needs this one.
    pub fn is_needless(&self) -> bool {
        let links = self.state.params.others().map(|peer| &self.state.links[peer.index()]);
        links.into_iter().all(|link| link.is_complete() || link.reach == Reach::Dropped)
    }

    /// Whether `peer` says that it knows everything, so that data queued for it can be withdrawn.
    pub fn claims_complete(&self, peer: PeerId) -> bool {
        self.state.links[peer.index()].is_complete()
    }

    /// This peer's view of the download.
    pub fn params(&self) -> &Params {
        &self.state.params
    }

    /// The settled bits.
    pub fn known(&self) -> &Runs {
        &self.state.known
    }

    /// How many bits are settled.
    pub fn known_bits(&self) -> u64 {
        self.state.known_bits
    }

    /// The store.
    pub fn store(&mut self) -> &mut S {
        &mut self.store
    }

    /// Ends the download.
    pub fn into_store(self) -> S {
        self.store
    }

    fn split(&mut self) -> (&mut Course, Context<'_>) {
        (&mut self.course, Context { state: &mut self.state, store: &mut self.store })
    }
}

impl Course {
    fn handle(&mut self, cx: &mut Context, event: Event) {
        self.stirred = true;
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
                match &mut self.stage {
                    Stage::Survey(_) => {}
                    Stage::CatchUp(catch_up) => catch_up.collector.on_probe(cx, id, &values),
                    Stage::Working(protocol) => protocol.on_probe(cx, id, &values),
                }
            }
            Event::Timer(id) if self.stall_check == Some(id) => self.check_for_stall(cx),
            Event::Timer(id) => match &mut self.stage {
                Stage::Survey(survey) => survey.on_timer(id),
                Stage::CatchUp(catch_up) => catch_up.on_timer(cx, id),
                Stage::Working(protocol) => protocol.on_timer(cx, id),
            },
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
        if let (true, Stage::Working(protocol)) = (was_joined, &mut self.stage) {
            protocol.on_link_down(cx, peer);
        }
    }

    fn drop_peer(&mut self, cx: &mut Context, peer: PeerId, violation: Violation) {
        if cx.link(peer).reach != Reach::Dropped {
            self.stirred = true;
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
        match &mut self.stage {
            Stage::Survey(_) => Ok(()),
            Stage::CatchUp(catch_up) => catch_up.collector.on_message(cx, from, message, &body),
            Stage::Working(protocol) => protocol.on_message(cx, from, message, body),
        }
    }

    fn note_status(&mut self, cx: &mut Context, peer: PeerId, status: Status) {
        let link = &mut cx.state.links[peer.index()];
        let was_joined = link.is_joined();
        link.status = link.status.max(Some(status));
        if let (true, Stage::Working(protocol)) = (link.is_joined() && !was_joined, &mut self.stage)
        {
            protocol.on_link_up(cx, peer);
        }
    }

    fn advance(&mut self, cx: &mut Context) {
        loop {
            for range in mem::take(&mut cx.state.fresh).iter() {
                self.server.on_learned(cx, range.clone().into());
                match &mut self.stage {
                    Stage::Survey(_) => {}
                    Stage::CatchUp(catch_up) => catch_up.collector.on_learned(cx, range.into()),
                    Stage::Working(protocol) => protocol.on_learned(cx, range.into()),
                }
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
            cx.state.collector = Some(catch_up.collector);
        }
        let mut protocol = self.starter.take().unwrap_or_else(|| Box::new(protocol_for))(cx);
        if let Some(unwanted) = cx.take_collector() {
            unwanted.abandon(cx);
        }
        for peer in cx.params().others() {
            if cx.link(peer).is_joined() {
                protocol.on_link_up(cx, peer);
            }
        }
        self.stage = Stage::Working(protocol);
        self.stall_check = cx.params().give_up_after.map(|wait| cx.set_timer(wait));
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

    fn check_for_stall(&mut self, cx: &mut Context) {
        let (Some(limit), false) = (cx.params().give_up_after, cx.is_complete()) else { return };
        let patient = matches!(&self.stage, Stage::Working(protocol) if protocol.is_patient());
        if patient || cx.is_reading() {
            cx.note_progress();
        }
        let stalled = cx.now().saturating_sub(cx.state.last_progress);
        if stalled < limit {
            self.stall_check = Some(cx.set_timer(limit - stalled));
        } else {
            let waiting_for = self.waiting_for(cx);
            cx.notice(Notice::GaveUp(waiting_for));
            cx.state.gave_up = true;
            cx.read(cx.params().whole());
        }
    }

    fn waiting_for(&mut self, cx: &Context) -> Vec<PeerId> {
        let others = cx.params().others();
        match &mut self.stage {
            _ if cx.is_complete() || cx.gave_up() => Vec::new(),
            Stage::Survey(_) => others.filter(|&peer| !cx.link(peer).is_resolved()).collect(),
            Stage::CatchUp(catch_up) => {
                others.filter(|&peer| catch_up.collector.is_owed_by(peer)).collect()
            }
            Stage::Working(protocol) => protocol.waiting_for(cx),
        }
    }
}
