//! The roll call of a round: which peers have ended it, with medians or without.
//!
//! The channel has one message, "my round is over". It decides only when a peer leaves, so a liar
//! that says it early harms itself, and one that never does is waited for like a crashed peer.

use bucketline_net::{Absence, Channel, ChannelEvent, Sender};

use super::plan::Plan;
use crate::Error;

/// The version of this exchange, and of the way that a round names its downloads.
const VERSION: u32 = 1;
const OVER: &[u8] = &[1];

pub(super) struct Roll {
    channel: Channel,
    links: Vec<Option<Sender>>,
    /// By peer, this one included.
    over: Vec<bool>,
    me: usize,
}

impl Roll {
    pub(super) fn open(plan: &Plan) -> Result<Self, Error> {
        let Plan { peer, feed, number, .. } = plan;
        let terms = [
            ("the oracle's version", VERSION.to_string()),
            ("the digest of the feed's name, keys and precision", feed.id()),
        ];
        let channel = peer.mesh.open(&format!("round:{number}"), terms).map_err(Error::settings)?;
        let peers = peer.cluster().settings().peers();
        let links = (0..peers).map(|_| None).collect();
        Ok(Self { channel, links, over: vec![false; peers], me: peer.id().index() })
    }

    /// Takes in one piece of news. Cancel safe.
    pub(super) async fn listen(&mut self) {
        let event = self.channel.recv().await;
        let from = event.peer().index();
        match event {
            ChannelEvent::Up(_, link) => {
                if self.over[self.me] {
                    link.send(OVER);
                }
                // It may have started again.
                (self.links[from], self.over[from]) = (Some(link), false);
            }
            ChannelEvent::Frame(_, frame) => self.over[from] |= frame == OVER,
            ChannelEvent::Down(_, why) => {
                self.links[from] = None;
                self.over[from] |= why == Absence::Closed;
            }
        }
    }

    /// Says that this peer's round is over.
    pub(super) fn announce(&mut self) {
        self.over[self.me] = true;
        self.links.iter().flatten().for_each(|link| link.send(OVER));
    }

    pub(super) fn is_over_for_all(&self) -> bool {
        self.over.iter().all(|&over| over)
    }
}
