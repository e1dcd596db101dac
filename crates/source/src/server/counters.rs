//! The score: what each peer has drawn, in total and by object.
//!
//! Data is counted just before it is sent, so a peer never holds a bit that is not in its count.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};

use bucketline_protocol::PeerId;

use crate::usage::Tally;
use crate::{Counts, ObjectName};

/// Objects whose counts are kept once nobody has them open: far more than run at once, in 1 MiB for
/// 64 peers. The one opened longest ago is forgotten first.
const MAX_OBJECTS: usize = 1024;

/// A tally for each peer.
type Row = Arc<[Tally]>;

/// A live view of a server's counts. Cheap to clone.
#[derive(Clone, Debug)]
pub struct Counters {
    total: Row,
    objects: Arc<Mutex<Objects>>,
}

#[derive(Debug, Default)]
struct Objects {
    /// With the value of `opens` when each was last opened.
    rows: HashMap<ObjectName, (u64, Row)>,
    opens: u64,
}

/// Where one connection's costs go.
pub(super) struct Account {
    peer: PeerId,
    rows: Vec<Row>,
}

impl Account {
    pub(super) fn add(&self, bits: u64, requests: u64) {
        self.rows.iter().for_each(|row| row[self.peer.index()].add(bits, requests));
    }
}

fn new_row(peers: usize) -> Row {
    (0..peers).map(|_| Tally::default()).collect()
}

impl Counters {
    pub(super) fn new(peers: usize) -> Self {
        Self { total: new_row(peers), objects: Arc::default() }
    }

    /// The counts now, for one object or for all. An object not opened lately counts zero.
    pub fn snapshot(&self, object: Option<&ObjectName>) -> Counts {
        let row = match object {
            None => Some(self.total.clone()),
            Some(name) => self.objects().rows.get(name).map(|(_, row)| row.clone()),
        };
        Counts(row.unwrap_or_else(|| new_row(self.total.len())).iter().map(Tally::get).collect())
    }

    /// Adds all that `earlier` counted for the peer `was` to the counts of the peer `is`, for a
    /// server that takes over from another.
    pub fn carry_over(&self, earlier: &Self, was: PeerId, is: PeerId) {
        let add = |from: &Row, to: &Row| {
            let usage = from[was.index()].get();
            to[is.index()].add(usage.bits, usage.requests);
        };
        add(&earlier.total, &self.total);
        for (name, (_, row)) in &earlier.objects().rows {
            add(row, &self.objects().open(name.clone(), self.total.len()));
        }
    }

    pub(super) fn account(&self, peer: PeerId, object: Option<ObjectName>) -> Account {
        let mut rows = vec![self.total.clone()];
        rows.extend(object.map(|name| self.objects().open(name, self.total.len())));
        Account { peer, rows }
    }

    fn objects(&self) -> MutexGuard<'_, Objects> {
        self.objects.lock().expect("no holder panics")
    }
}

impl Objects {
    fn open(&mut self, name: ObjectName, peers: usize) -> Row {
        self.opens += 1;
        let entry = self.rows.entry(name).or_insert_with(|| (0, new_row(peers)));
        entry.0 = self.opens;
        let row = entry.1.clone();
        while self.rows.len() > MAX_OBJECTS {
            let closed = self.rows.iter().filter(|(_, (_, row))| Arc::strong_count(row) == 1);
            let Some((oldest, _)) = closed.min_by_key(|(_, (opened, _))| *opened) else { break };
            self.rows.remove(&oldest.clone());
        }
        row
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn old_objects_are_forgotten_but_not_open_ones_or_the_total() {
        let (counters, peer) = (Counters::new(2), PeerId::from_index(1));
        let name = |index: usize| index.to_string().parse::<ObjectName>().ok();
        let held = counters.account(peer, name(0));
        held.add(5, 1);
        (1..=2 * MAX_OBJECTS).for_each(|index| counters.account(peer, name(index)).add(1, 1));
        assert_eq!(counters.objects().rows.len(), MAX_OBJECTS);
        let bits = |object: Option<ObjectName>| counters.snapshot(object.as_ref()).of(peer).bits;
        assert_eq!([bits(name(0)), bits(name(1)), bits(name(2 * MAX_OBJECTS))], [5, 0, 1]);
        assert_eq!(bits(None), 5 + 2 * MAX_OBJECTS as u64);
    }
}
