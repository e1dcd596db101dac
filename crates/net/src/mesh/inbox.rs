//! A channel's undelivered events: in order for each peer, with peers taking turns.
//!
//! An event that a peer caused holds part of that peer's receive allowance until it is taken, which
//! is what bounds the inbox.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Mutex;

use bucketline_protocol::PeerId;
use tokio::sync::{Notify, OwnedSemaphorePermit};

use super::ChannelEvent;
use super::lock::lock;

/// The part of a peer's allowance that an event holds; none if we caused the event.
pub(super) type Charge = Option<OwnedSemaphorePermit>;

#[derive(Debug, Default)]
pub(super) struct Inbox {
    state: Mutex<State>,
    arrived: Notify,
}

#[derive(Debug, Default)]
struct State {
    queues: HashMap<PeerId, VecDeque<(ChannelEvent, Charge)>>,
    /// The peers whose queues are not empty.
    turns: VecDeque<PeerId>,
    banned: HashSet<PeerId>,
}

impl Inbox {
    pub(super) fn push(&self, event: ChannelEvent, charge: Charge) {
        let peer = event.peer();
        let state = &mut *lock(&self.state);
        if state.banned.contains(&peer) {
            return;
        }
        let queue = state.queues.entry(peer).or_default();
        if queue.is_empty() {
            state.turns.push_back(peer);
        }
        queue.push_back((event, charge));
        self.arrived.notify_one();
    }

    pub(super) fn try_pop(&self) -> Option<ChannelEvent> {
        let state = &mut *lock(&self.state);
        let peer = state.turns.pop_front()?;
        let queue = state.queues.get_mut(&peer)?;
        let (event, _charge) = queue.pop_front()?;
        if queue.is_empty() {
            queue.shrink_to(4);
        } else {
            state.turns.push_back(peer);
        }
        Some(event)
    }

    pub(super) async fn pop(&self) -> ChannelEvent {
        tokio::task::coop::consume_budget().await;
        loop {
            if let Some(event) = self.try_pop() {
                return event;
            }
            self.arrived.notified().await;
        }
    }

    pub(super) fn ban(&self, peer: PeerId) {
        let mut state = lock(&self.state);
        state.banned.insert(peer);
        state.queues.remove(&peer);
        state.turns.retain(|other| *other != peer);
    }

    pub(super) fn is_banned(&self, peer: PeerId) -> bool {
        lock(&self.state).banned.contains(&peer)
    }
}
