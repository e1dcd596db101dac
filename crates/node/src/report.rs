//! What a peer says about a download: events as they happen, and a report at the end.
//!
//! Both are JSON that other programs read, so fields are only ever added.

use bucketline_oracle::SourceFate;
use bucketline_protocol::{Conviction, Fault, PeerId, ProtocolKind};
use serde::{Deserialize, Serialize};

use crate::throughput::Throughput;

/// What one download cost one peer. It holds the paper's three measures: `query_bits`,
/// `messages_sent` and `seconds`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Report {
    /// The version of this format, [`Report::VERSION`] when written.
    pub version: u32,
    /// The peer that reports.
    pub id: PeerId,
    /// Whether the output is in place.
    pub ok: bool,
    /// Why not, if the download failed.
    pub error: Option<String>,
    /// The protocol that ran.
    pub protocol: ProtocolKind,
    /// The size of the data.
    pub bits: u64,
    /// Bits kept from an earlier attempt.
    pub resumed_bits: u64,
    /// Bits drawn from the source, as this peer counted them.
    pub query_bits: u64,
    /// Requests made to the source.
    pub source_requests: u64,
    /// Frames sent to other peers.
    pub messages_sent: u64,
    /// Bytes in those frames.
    pub bytes_sent: u64,
    /// Bytes in the frames received from other peers.
    pub bytes_received: u64,
    /// `bytes_received` by sender, starting with peer 1.
    pub bytes_received_from: Vec<u64>,
    /// The last phase or cycle entered, counted from 0.
    pub phase: u32,
    /// Whether the peer stopped waiting for the others and read the rest itself.
    pub gave_up: bool,
    /// The digest that the output was checked against, such as `sha256:` and 64 hex digits.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub digest: Option<String>,
    /// Where that came from: `user`, `server`, `listing`, or the name of an HTTP header.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub digest_from: Option<String>,
    /// With a digest, the last rung: how many liars the peer had to allow for.
    #[serde(default)]
    pub rung: u32,
    /// The verified peer whose version of the data took the place of this one's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub repaired_from: Option<PeerId>,
    /// The peers proved to lie.
    pub convicted: Vec<PeerId>,
    /// The proof against each.
    pub convictions: Vec<Conviction>,
    /// Injected faults that had no effect. It is filled in when the peer leaves.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unfired_faults: Vec<Fault>,
    /// Time from the start until the output was in place, or until now.
    pub seconds: f64,
    /// The most memory that this process has held, where the system tells.
    pub peak_memory_bytes: Option<u64>,
    /// In an oracle's round, each source's download. The sizes and counts above are their sums.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub sources: Vec<SourceReport>,
    /// For a tree, what was listed. The sizes above are those of all its files together.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tree: Option<TreeReport>,
}

/// The files of a tree.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TreeReport {
    /// How many were listed.
    pub files: u64,
    /// How many of those the output had already.
    pub kept_files: u64,
    /// How many others were removed from it.
    pub deleted_files: u64,
    /// The hash of the listing, which is the same on every peer that has the same tree.
    pub listing: String,
    /// The commit that was listed, at a hub.
    pub revision: Option<String>,
    /// How many of the requests to the source went on the listing.
    pub listing_requests: u64,
}

/// One source's part in an oracle's round.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SourceReport {
    /// The source's number, from 1. Live providers come after the source servers.
    pub id: usize,
    /// What had become of it when the peer took its medians.
    #[serde(flatten)]
    pub fate: SourceFate,
    /// Bits drawn from it, as this peer counted them.
    pub query_bits: u64,
    /// The peers that contradicted it. That proves a lie only if the source is honest.
    pub convictions: Vec<Conviction>,
    /// If it delivered, the furthest that it was from any of the peer's medians, in millionths of it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub deviation_ppm: Option<u64>,
}

impl Report {
    /// The version of the format that this release writes.
    pub const VERSION: u32 = 1;

    /// The report of a download that has not begun.
    pub fn new(id: PeerId, protocol: ProtocolKind, peers: usize) -> Self {
        Self {
            version: Self::VERSION,
            id,
            ok: false,
            error: None,
            protocol,
            bits: 0,
            resumed_bits: 0,
            query_bits: 0,
            source_requests: 0,
            messages_sent: 0,
            bytes_sent: 0,
            bytes_received: 0,
            bytes_received_from: vec![0; peers],
            phase: 0,
            gave_up: false,
            digest: None,
            digest_from: None,
            rung: 0,
            repaired_from: None,
            convicted: Vec::new(),
            convictions: Vec::new(),
            unfired_faults: Vec::new(),
            seconds: 0.0,
            peak_memory_bytes: None,
            sources: Vec::new(),
            tree: None,
        }
    }
}

/// Something that happened in a download. `bucketline-peer --events` prints one a line.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Event {
    /// More of the data is settled. Sent for each further percent, and at least once a second.
    #[non_exhaustive]
    Progress {
        /// Bits settled here.
        known_bits: u64,
        /// The size of the data.
        bits: u64,
        /// The peers that the download is waiting for.
        waiting_for: Vec<PeerId>,
    },
    /// How fast the download is going, and what holds it back. Sent about once a second.
    Throughput(Throughput),
    /// The protocol entered a phase or cycle.
    #[non_exhaustive]
    Phase {
        /// Counted from 0.
        phase: u32,
    },
    /// The data did not match its digest, so one more peer reads each piece. Phases start again,
    /// and progress falls back to what the peer is sure of.
    #[non_exhaustive]
    Rung {
        /// How many liars the peer now allows for.
        rung: u32,
    },
    /// A verified peer's version of the data matched the digest, and took the place of this one's.
    #[non_exhaustive]
    Repaired {
        /// Which peer.
        peer: PeerId,
    },
    /// A peer was proved to lie.
    Convicted(Conviction),
    /// A peer broke a limit or the wire format, and is ignored from here on.
    #[non_exhaustive]
    Dropped {
        /// Which peer.
        peer: PeerId,
        /// What it did.
        reason: String,
    },
    /// The peer stopped waiting for the others, and reads the rest itself.
    GaveUp,
    /// In an oracle's round, a source delivered or failed before the peer had its medians.
    Source(SourceReport),
    /// The download ended: the output is in place if the report says `ok`.
    Finished(Box<Report>),
    /// The peer stopped serving the others. This report also counts what it sent after finishing.
    Left(Box<Report>),
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;

    /// Whether `now` has all that `then` had: fields may be added, and nothing else may change.
    fn keeps(now: &Value, then: &Value) -> bool {
        match (now, then) {
            (Value::Object(now), Value::Object(then)) => {
                then.iter().all(|(key, then)| now.get(key).is_some_and(|now| keeps(now, then)))
            }
            (Value::Array(now), Value::Array(then)) => {
                now.len() == then.len() && now.iter().zip(then).all(|(now, then)| keeps(now, then))
            }
            _ => now == then,
        }
    }

    fn assert_still_read<T: Serialize + serde::de::DeserializeOwned>(text: &str) {
        let now = serde_json::to_value(serde_json::from_str::<T>(text).unwrap()).unwrap();
        assert!(keeps(&now, &serde_json::from_str(text).unwrap()), "{text} became {now}");
    }

    #[test]
    fn the_first_format_is_still_read_and_written() {
        let report = include_str!("../../peer/tests/fixtures/report-v1.json");
        assert_still_read::<Report>(report);
        for event in ["finished", "left"] {
            assert_still_read::<Event>(&format!(r#"{{"event": "{event}", {}"#, &report[1..]));
        }
        let events = include_str!("../../peer/tests/fixtures/events-v1.jsonl");
        events.lines().for_each(assert_still_read::<Event>);
    }
}
