//! The task's side of an open object: the work that it is given, and where its results go.

use std::collections::VecDeque;
use std::future::pending;
use std::sync::Arc;

use bucketline_protocol::BitRange;
use bytes::Bytes;
use tokio::sync::mpsc::{Sender, UnboundedReceiver};

use super::ledger::Ledger;
use super::meter::Meter;
use crate::wire;

/// Something that was asked for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Delivery {
    /// A part of one [`read`](crate::Reader::read): never empty, never of two reads, and at most 256 KiB.
    Data {
        /// Which bits these are.
        range: BitRange,
        /// The bytes that cover them, with the bits outside the range cleared.
        body: Bytes,
    },
    /// The whole answer to one [`probe`](crate::Reader::probe).
    Bits {
        /// The offsets, as they were given.
        bits: Vec<u64>,
        /// The value at each.
        values: Vec<bool>,
    },
}

pub(super) struct Work {
    pub(super) reads: Reads,
    pub(super) sink: Sink,
    pub(super) probes: Probes,
}

/// Ranges in the order asked, with each joined to the one before if it starts where that ends.
#[derive(Debug, Default)]
pub(super) struct Ranges(pub(super) VecDeque<BitRange>);

impl Ranges {
    pub(super) fn push(&mut self, range: BitRange) {
        match self.0.back_mut() {
            Some(last) if last.end == range.start => last.end = range.end,
            _ => self.0.push_back(range),
        }
    }
}

/// The ranges that have not been requested yet.
pub(super) struct Reads {
    pub(super) incoming: UnboundedReceiver<Ranges>,
    /// Some of these may have been withdrawn.
    pub(super) waiting: Ranges,
    pub(super) ledger: Arc<Ledger>,
}

impl Reads {
    /// Waits for the reader to add to `waiting`. Cancel safe.
    pub(super) async fn more(&mut self) {
        let Some(ranges) = self.incoming.recv().await else { return pending().await };
        ranges.0.into_iter().for_each(|range| self.waiting.push(range));
    }

    /// Takes the first run that waits and has not been withdrawn.
    pub(super) fn pop(&mut self) -> Option<BitRange> {
        loop {
            let range = self.waiting.0.pop_front()?;
            if let Some(owed) = self.ledger.first_within(range) {
                self.put_back(BitRange::new(owed.end, range.end));
                return Some(owed);
            }
        }
    }

    /// Makes `range` the next to be requested, unless it is empty.
    pub(super) fn put_back(&mut self, range: BitRange) {
        if !range.is_empty() {
            self.waiting.0.push_front(range);
        }
    }
}

/// Where data goes.
pub(super) struct Sink {
    pub(super) parts: Sender<(BitRange, Bytes)>,
    pub(super) meter: Arc<Meter>,
}

impl Sink {
    /// Hands over `range`, given its covering bytes, as fast as the rate limit and the reader allow.
    pub(super) async fn deliver(&self, range: BitRange, covering: Bytes) {
        let mut left = range;
        while !left.is_empty() {
            let part = wire::front(left, self.meter.part_bytes());
            let body = range.slice(&covering, part);
            left.start = part.end;
            self.meter.pace(body.len()).await;
            // This fails only once the reader is gone, and then the task is being aborted.
            let _ = self.parts.send((part, body)).await;
        }
    }
}

/// The probes that wait, and where their answers go.
pub(super) struct Probes {
    pub(super) incoming: UnboundedReceiver<Vec<Vec<u64>>>,
    pub(super) answers: Sender<Delivery>,
}

impl Probes {
    /// Waits for probes, and takes all that there are. Cancel safe.
    pub(super) async fn take(&mut self) -> Vec<Vec<u64>> {
        let Some(mut probes) = self.incoming.recv().await else { return pending().await };
        while let Ok(more) = self.incoming.try_recv() {
            probes.extend(more);
        }
        probes
    }

    /// Answers `probes`, given the values of all their bits in order.
    pub(super) async fn answer(&self, probes: Vec<Vec<u64>>, values: Vec<bool>) {
        let mut values = values.into_iter();
        for bits in probes {
            let values = values.by_ref().take(bits.len()).collect();
            let _ = self.answers.send(Delivery::Bits { bits, values }).await;
        }
    }
}

/// The offsets of the bytes that hold `bits`, in order and without repeats.
pub(super) fn bytes_holding(bits: &[u64]) -> Vec<u64> {
    let mut bytes: Vec<_> = bits.iter().map(|bit| bit / 8).collect();
    bytes.sort_unstable();
    bytes.dedup();
    bytes
}
