//! How fast a download is going, and what holds it back.
//!
//! It is part of an event, so fields are only ever added.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use bucketline_protocol::PeerId;
use serde::{Deserialize, Serialize};

use crate::cluster::format_size;

/// Long enough to smooth over whole pieces arriving, and short enough to show a stall.
const SPEED_WINDOW: Duration = Duration::from_secs(5);
/// Over less time, a speed is noise.
const SHORTEST_WINDOW: Duration = Duration::from_millis(500);
/// More would push the rest of the line off the screen.
const MOST_NAMED: usize = 8;

/// A download's speed and its bottleneck, at one moment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Throughput {
    /// Bytes settled a second, over the last few seconds.
    pub bytes_per_second: Option<u64>,
    /// How long the rest would take at that speed.
    pub seconds_left: Option<u64>,
    /// Whether this peer is waiting for its own reads. If not, it is waiting for other peers.
    pub reading_source: bool,
    /// A wait that will end by itself.
    pub countdown: Option<Countdown>,
}

/// The seconds until a wait ends, by what then happens.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Countdown {
    /// The source has asked for a pause, and is then asked again.
    RetryIn(u64),
    /// The peer takes over its part of the late peers' shares.
    TakeOverIn(u64),
    /// The peer stops waiting for the others, unless something arrives first.
    GiveUpIn(u64),
}

impl Throughput {
    /// The throughput of downloads that run side by side.
    pub(crate) fn together(parts: impl IntoIterator<Item = Self>) -> Self {
        parts.into_iter().fold(Self::default(), |all, part| Self {
            bytes_per_second: part
                .bytes_per_second
                .map(|speed| speed + all.bytes_per_second.unwrap_or(0))
                .or(all.bytes_per_second),
            seconds_left: all.seconds_left.max(part.seconds_left),
            reading_source: all.reading_source || part.reading_source,
            countdown: all.countdown.or(part.countdown),
        })
    }

    /// In words, such as `3.8 MiB/s, 12s left; the source is the limit`. `waiting_for` are the
    /// peers that owe this one data.
    pub fn describe(&self, waiting_for: &[PeerId]) -> String {
        let time = |seconds| humantime::format_duration(Duration::from_secs(seconds));
        let speed = match (self.bytes_per_second, self.seconds_left) {
            (None, _) => None,
            (Some(0), _) => Some("nothing is arriving".into()),
            (Some(speed), None) => Some(format!("{}/s", format_size(speed))),
            (Some(speed), Some(left)) => {
                Some(format!("{}/s, {} left", format_size(speed), time(rounded(left))))
            }
        };
        let limit = match (self.reading_source, waiting_for) {
            (true, _) => Some("the source is the limit".into()),
            (false, []) => None,
            (false, late) => Some(format!("waiting for {}", name_peers(late))),
        };
        let countdown = self.countdown.map(|countdown| match countdown {
            Countdown::RetryIn(left) => {
                format!("it asked for a pause, which ends in {}", time(left))
            }
            Countdown::TakeOverIn(left) => format!("taking over in {}", time(left)),
            Countdown::GiveUpIn(left) => format!("giving up in {}", time(left)),
        });
        Vec::from_iter([speed, limit, countdown].into_iter().flatten()).join("; ")
    }
}

/// An estimate of hours has no seconds worth showing.
fn rounded(seconds: u64) -> u64 {
    if seconds < 600 { seconds } else { seconds / 60 * 60 }
}

/// `peer 3`, or `peers 1, 2`.
pub(crate) fn name_peers(peers: &[PeerId]) -> String {
    let named = Vec::from_iter(peers.iter().take(MOST_NAMED).map(PeerId::to_string)).join(", ");
    match peers.len() {
        0 => "the others".into(),
        1 => format!("peer {named}"),
        2..=MOST_NAMED => format!("peers {named}"),
        count => format!("peers {named} and {} more", count - MOST_NAMED),
    }
}

/// Turns readings of the settled bits into a speed.
#[derive(Default)]
pub(crate) struct Speedometer(VecDeque<(Instant, u64)>);

impl Speedometer {
    /// Takes a reading, and gives the speed and the time left until `bits`.
    pub(crate) fn read(&mut self, now: Instant, known_bits: u64, bits: u64) -> Throughput {
        self.0.push_back((now, known_bits));
        while self.0.get(1).is_some_and(|(at, _)| now - *at >= SPEED_WINDOW) {
            self.0.pop_front();
        }
        let (since, known_then) = self.0[0];
        let window = Some(now - since).filter(|&window| window >= SHORTEST_WINDOW);
        let gained = known_bits.saturating_sub(known_then) as f64 / 8.0;
        let speed = window.map(|window| (gained / window.as_secs_f64()).ceil() as u64);
        let missing = bits.saturating_sub(known_bits).div_ceil(8);
        let seconds_left = speed.filter(|&speed| speed > 0).map(|speed| missing.div_ceil(speed));
        Throughput { bytes_per_second: speed, seconds_left, ..Throughput::default() }
    }

    /// Whether nothing was settled between the last two readings.
    pub(crate) fn is_stalled(&self) -> bool {
        let mut latest = self.0.iter().rev().map(|(_, known_bits)| known_bits);
        latest.next() == latest.next()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_speed_is_recent_and_leaves_out_what_was_resumed() {
        let (began, mut meter) = (Instant::now(), Speedometer::default());
        let mut at = |second, mebibytes: u64| {
            let throughput =
                meter.read(began + Duration::from_secs(second), mebibytes << 23, 100 << 23);
            throughput.describe(&[])
        };
        assert_eq!(at(0, 50), "");
        assert_eq!(at(1, 52), "2.0 MiB/s, 24s left");
        assert_eq!(at(4, 52), "512.0 KiB/s, 1m 36s left");
        assert_eq!(at(6, 52), "nothing is arriving");
    }

    #[test]
    fn peers_are_blamed_only_once_the_source_has_delivered() {
        let late = Vec::from_iter(PeerId::all(2));
        let reading = Throughput { reading_source: true, ..Throughput::default() };
        assert_eq!(reading.describe(&late), "the source is the limit");
        let waiting =
            Throughput { countdown: Some(Countdown::TakeOverIn(3)), ..Throughput::default() };
        assert_eq!(waiting.describe(&late), "waiting for peers 1, 2; taking over in 3s");
    }
}
