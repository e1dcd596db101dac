//! Counts the readings of each key until it is settled.

use bucketline_protocol::PeerId;

use super::message::Reading;
use crate::cell::median;
use crate::{Cells, Value};

#[derive(Clone, Debug)]
enum Key {
    Unsettled { readers: Vec<PeerId>, values: Vec<Value> },
    Settled(Option<Value>),
}

/// It holds at most 3b readings of a key, since one more settles it one way or the other.
#[derive(Clone, Debug)]
pub(super) struct Tally {
    keys: Vec<Key>,
    unsettled: usize,
    quorum: usize,
    max_liars: usize,
}

impl Tally {
    pub(super) fn new(keys: usize, quorum: usize, max_liars: usize) -> Self {
        let key = Key::Unsettled { readers: Vec::new(), values: Vec::new() };
        Self { keys: vec![key; keys], unsettled: keys, quorum, max_liars }
    }

    pub(super) fn unsettled(&self) -> usize {
        self.unsettled
    }

    pub(super) fn is_settled(&self, key: usize) -> bool {
        matches!(self.keys[key], Key::Settled(_))
    }

    /// Counts another peer's reading, and says whether that settles its key. Only a peer's first
    /// reading counts: one that restarts reads again.
    pub(super) fn count(&mut self, from: PeerId, Reading { key, value }: Reading) -> bool {
        let Key::Unsettled { readers, values } = &mut self.keys[key as usize] else { return false };
        if readers.contains(&from) {
            return false;
        }
        readers.push(from);
        values.extend(value);
        if values.len() >= self.quorum {
            values.sort_unstable();
            let value = median(values);
            self.settle(Reading { key, value })
        } else {
            readers.len() - values.len() > self.max_liars
                && self.settle(Reading { key, value: None })
        }
    }

    /// Settles a key, and says whether it was unsettled.
    pub(super) fn settle(&mut self, Reading { key, value }: Reading) -> bool {
        let is_new = !self.is_settled(key as usize);
        if is_new {
            self.keys[key as usize] = Key::Settled(value);
            self.unsettled -= 1;
        }
        is_new
    }

    /// The values so far. An unsettled key has none.
    pub(super) fn cells(&self) -> Cells {
        let cell = |key: &Key| if let Key::Settled(value) = key { *value } else { None };
        self.keys.iter().map(cell).collect()
    }
}
