//! The strings received in one cycle, and the frequent ones among them.
//!
//! A peer has one string a cycle, and is *heard* once all its slices are in. Each distinct version
//! of a slice is held in the store once, with the list of its senders, and only if it lies in this
//! peer's next pick. Two peers sent the same string if they share a version of every slice.

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
};

use bytes::Bytes;

use super::Cycle;
use crate::{
    contract::{Context, Held},
    vocabulary::{BitRange, Digest, Params, PeerId, Runs, Violation, digest_of},
};

#[derive(Clone, Copy, Default)]
struct Sender {
    /// The segment that it has named on this connection. There are no more segments than peers.
    pick: Option<u16>,
    heard: bool,
}

/// A string that is still arriving.
struct Partial {
    segment: BitRange,
    slices: Runs,
}

struct Version {
    body: Held,
    senders: Vec<PeerId>,
}

/// The versions of one slice.
#[derive(Default)]
struct Slice {
    versions: BTreeMap<Digest, Version>,
    /// The version with the most senders. Comparing with it is cheaper than hashing.
    leader: Digest,
}

/// The frequent strings of one segment.
pub(super) struct Frequent<'a> {
    /// Each string, slice by slice.
    pub(super) bodies: Vec<Vec<&'a Held>>,
    /// Who sent each.
    pub(super) senders: Vec<Vec<PeerId>>,
}

pub(super) struct Strings {
    cycle: Cycle,
    wanted: BitRange,
    senders: Vec<Sender>,
    heard: usize,
    partial: BTreeMap<PeerId, Partial>,
    /// By first bit.
    slices: BTreeMap<u64, Slice>,
    closed: bool,
}

impl Strings {
    /// Keeps the strings of the segments in `wanted`, and only counts the rest.
    pub(super) fn new(params: &Params, cycle: Cycle, wanted: BitRange) -> Self {
        Self {
            cycle,
            wanted,
            senders: vec![Sender::default(); params.settings.peers()],
            heard: 0,
            partial: BTreeMap::new(),
            slices: BTreeMap::new(),
            closed: false,
        }
    }

    /// How many other peers have been heard.
    pub(super) fn heard(&self) -> usize {
        self.heard
    }

    pub(super) fn has_heard(&self, peer: PeerId) -> bool {
        self.senders[peer.index()].heard
    }

    /// Takes no more strings, so that the frequent ones stay as they are.
    pub(super) fn close(&mut self) {
        self.closed = true;
    }

    /// The peer may restart, and pick again.
    pub(super) fn on_link_down(&mut self, peer: PeerId) {
        self.senders[peer.index()].pick = None;
    }

    /// The first slice that is lacking from an offered string, if it is still of use.
    pub(super) fn on_offer(
        &mut self,
        cx: &mut Context,
        from: PeerId,
        segment: u64,
    ) -> Result<Option<u64>, Violation> {
        if segment >= self.cycle.segments {
            return Err(Violation::new(format_args!("an offer of segment {segment}")));
        }
        let partial = self.string_of(cx, from, segment)?;
        Ok(partial.map(|partial| partial.slices.around(0).map_or(0, |run| run.end)))
    }

    pub(super) fn on_slice(
        &mut self,
        cx: &mut Context,
        from: PeerId,
        range: BitRange,
        body: &Bytes,
    ) -> Result<(), Violation> {
        let (params, segments) = (cx.params(), self.cycle.segments);
        let index = params.part_containing(range.start, segments);
        let (segment, frame_bits) = (params.part(index, segments), params.frame_bits());
        let slice = (range.start - segment.start) / frame_bits;
        let start = segment.start + slice * frame_bits;
        if range != BitRange::new(start, segment.end.min(start + frame_bits)) {
            return Err(Violation::new(format_args!("the bits {range:?} as a slice of a segment")));
        }
        let partial = self.string_of(cx, from, index)?;
        let Some(partial) = partial.filter(|partial| !partial.slices.contains(slice)) else {
            return Ok(());
        };
        partial.slices.insert(slice..slice + 1);
        if partial.slices.covers(0..segment.len().div_ceil(frame_bits)) {
            self.partial.remove(&from);
            self.senders[from.index()].heard = true;
            self.heard += 1;
        }
        cx.note_report(from);
        if self.wanted.contains(range.start) && !cx.knows(segment) {
            // Slicing clears stray bits at the edges, which would make equal strings differ.
            self.slices.entry(start).or_default().add(cx, from, range, range.slice(body, range));
        }
        Ok(())
    }

    /// The string that `from` is sending, unless no more of it is wanted.
    fn string_of(
        &mut self,
        cx: &mut Context,
        from: PeerId,
        index: u64,
    ) -> Result<Option<&mut Partial>, Violation> {
        let sender = &mut self.senders[from.index()];
        if *sender.pick.get_or_insert(index as u16) != index as u16 {
            return Err(Violation::new("two strings in one cycle"));
        }
        if sender.heard || self.closed {
            return Ok(None);
        }
        let segment = cx.params().part(index, self.cycle.segments);
        let fresh = || Partial { segment, slices: Runs::default() };
        let partial = self.partial.entry(from).or_insert_with(fresh);
        if partial.segment != segment {
            let old = mem::replace(partial, fresh()).segment;
            self.slices.range_mut(old.start..old.end).for_each(|(_, slice)| slice.remove(cx, from));
        }
        Ok(Some(partial))
    }

    /// The segments of the next pick that are not yet known.
    pub(super) fn wanted_segments(&self, cx: &Context) -> Vec<BitRange> {
        let (params, segments) = (cx.params(), self.cycle.segments);
        let index = |bit| params.part_containing(bit, segments);
        let indices = index(self.wanted.start)..=index(self.wanted.end - 1);
        indices.map(|index| params.part(index, segments)).filter(|&part| !cx.knows(part)).collect()
    }

    /// The paper's FS: the strings for `segment` that at least the threshold of peers sent whole.
    pub(super) fn frequent(&self, segment: BitRange) -> Frequent<'_> {
        let slices = || self.slices.range(segment.start..segment.end).map(|(_, slice)| slice);
        let heard = slices().take(1).flat_map(|slice| slice.by_sender().into_keys());
        let mut senders: Vec<Vec<_>> = vec![heard.filter(|&peer| self.has_heard(peer)).collect()];
        senders.retain(|group| !group.is_empty());
        for slice in slices() {
            let sent = slice.by_sender();
            let version = |peer: &PeerId| sent.get(peer).map(|body| body.id);
            senders.iter_mut().for_each(|group| group.sort_by_key(version));
            let alike = senders.iter().flat_map(|g| g.chunk_by(|a, b| version(a) == version(b)));
            let frequent = alike.filter(|group| group.len() >= self.cycle.threshold);
            senders = frequent.map(<[_]>::to_vec).collect();
        }
        let mut bodies = vec![Vec::new(); senders.len()];
        for sent in slices().map(Slice::by_sender) {
            bodies.iter_mut().zip(&senders).for_each(|(string, by)| string.push(sent[&by[0]]));
        }
        Frequent { bodies, senders }
    }

    /// Accepts the held bodies with the `chosen` ids, and forgets the others.
    pub(super) fn settle(self, cx: &mut Context, chosen: &BTreeSet<u64>) {
        let versions = self.slices.into_values().flat_map(|slice| slice.versions.into_values());
        for Version { body, .. } in versions {
            if chosen.contains(&body.id) { cx.accept(body) } else { cx.release(body) }
        }
    }
}

impl Slice {
    fn add(&mut self, cx: &mut Context, from: PeerId, range: BitRange, body: Bytes) {
        let leader = self.versions.get(&self.leader);
        let lead = leader.map_or(0, |leader| leader.senders.len());
        let follows = leader.is_some_and(|leader| cx.held_body(&leader.body) == body);
        let digest = if follows { self.leader } else { digest_of(&body) };
        let hold = || Version { body: cx.hold(range, body, &digest), senders: Vec::new() };
        let version = self.versions.entry(digest).or_insert_with(hold);
        version.senders.push(from);
        if version.senders.len() > lead {
            self.leader = digest;
        }
    }

    fn remove(&mut self, cx: &mut Context, sender: PeerId) {
        let unsent = self.versions.extract_if(.., |_, version| {
            version.senders.retain(|&peer| peer != sender);
            version.senders.is_empty()
        });
        unsent.for_each(|(_, version)| cx.release(version.body));
    }

    fn by_sender(&self) -> BTreeMap<PeerId, &Held> {
        let versions = self.versions.values();
        versions.flat_map(|v| v.senders.iter().map(|&sender| (sender, &v.body))).collect()
    }
}
