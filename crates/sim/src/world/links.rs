//! Connections, and the frames on them.
//!
//! The two ends of a link hear of its changes at different times, though each in order. A frame
//! belongs to the connection that its sender knew of. It waits until the receiver knows of that
//! connection too, and is lost if the receiver has seen it end. Frames overtake each other freely,
//! so a broken link loses any subset of them.

use bucketline_protocol::{
    PeerId,
    machine::{DataSend, Event, Message, Store},
};
use bytes::Bytes;

use super::World;
use crate::schedule::{Hop, Micros, UNIT};

/// No connection.
pub(super) const DOWN: u32 = 0;

/// One peer's end of its link to another.
#[derive(Clone, Copy, Default)]
pub(super) struct End {
    /// The connection that the peer knows of.
    pub(super) known: u32,
    /// The one that it will know of, once it has had all its news.
    latest: u32,
    /// When the last of that news arrives.
    told_at: Micros,
    /// In lockstep, when the link can take the next message and the next data frame. They queue
    /// apart, since the daemon lets messages overtake data.
    free_at: [Micros; 2],
}

impl World<'_> {
    pub(super) fn end(&mut self, owner: PeerId, other: PeerId) -> &mut End {
        &mut self.ends[owner.index() * self.nodes.len() + other.index()]
    }

    /// Replaces any connection between two running peers with a fresh one.
    pub(super) fn connect(&mut self, one: PeerId, other: PeerId) {
        self.connections += 1;
        for (owner, other) in [(one, other), (other, one)] {
            self.hang_up(owner, other);
            self.tell(owner, other, Event::LinkUp(other), self.connections);
        }
    }

    /// Tells `owner` that its connection to `other` is gone, if it has one.
    pub(super) fn hang_up(&mut self, owner: PeerId, other: PeerId) {
        if self.end(owner, other).latest != DOWN {
            self.tell(owner, other, Event::LinkDown(other), DOWN);
        }
    }

    pub(super) fn tell(&mut self, to: PeerId, from: PeerId, news: Event, connection: u32) {
        let at = self.schedule.arrival(self.now, Hop::Link);
        let end = self.end(to, from);
        (end.latest, end.told_at) = (connection, end.told_at.max(at));
        let (at, promised) = (end.told_at, self.is_honest(from) && self.is_honest(to));
        self.post(at, to, promised, news, connection);
    }

    pub(super) fn send_data(&mut self, from: PeerId, to: PeerId, mut send: DataSend) {
        // A broadcast shares its frames, or a large cluster would hold each a thousand times.
        let frames = match self.last_data.take() {
            Some((sender, last, frames)) if (sender, &last) == (from, &send) => (last, frames),
            _ => {
                let (whole, store) = (send.clone(), self.nodes[from.index()].store());
                let parts = std::iter::from_fn(|| send.next_frame());
                (whole, parts.map(|part| part.encode(|range| store.read(range))).collect())
            }
        };
        frames.1.iter().for_each(|frame: &Bytes| self.send(from, to, frame.clone(), true));
        self.last_data = Some((from, frames.0, frames.1));
    }

    pub(super) fn send(&mut self, from: PeerId, to: PeerId, frame: Bytes, is_data: bool) {
        let (now, is_status) = (self.now, Message::is_status(&frame));
        if self.is_honest(from) {
            self.measures.status_messages += u64::from(is_status);
            self.measures.messages += u64::from(!is_status);
            self.measures.message_bytes += frame.len() as u64;
        }
        let connection = self.end(from, to).known;
        if connection == DOWN || !self.nodes[to.index()].is_running() {
            return;
        }
        let (queues, lane) = (self.schedule.is_lockstep() && !is_status, usize::from(is_data));
        let leaves = if queues { now.max(self.end(from, to).free_at[lane]) } else { now };
        let mut at = self.schedule.arrival(leaves, Hop::Frame { from, to });
        if queues {
            // A delay that a scheduler added holds up this frame alone.
            self.end(from, to).free_at[lane] = leaves + UNIT;
        }
        let far = self.end(to, from);
        if far.latest == connection {
            at = at.max(far.told_at);
        }
        let promised = self.is_honest(from) && self.is_honest(to);
        if promised {
            self.note_delay(at - leaves);
        }
        self.post(at, to, promised, Event::Frame(from, frame), connection);
    }
}
