//! The faults that a peer can be told to have, as users write them.

use std::{fmt, str::FromStr, time::Duration};

use serde::{Deserialize, Serialize};

use crate::vocabulary::parse_duration;

/// One way for a peer to misbehave.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
#[non_exhaustive]
pub enum Fault {
    /// Crashes before doing anything.
    Crash,
    /// Crashes after sending this many protocol frames.
    CrashAfter(u64),
    /// Crashes on entering this phase or cycle, counted from 0.
    CrashAtPhase(u32),
    /// Stays connected and says nothing.
    Silent,
    /// Delays every frame by this long.
    Slow(Duration),
    /// Sends five frames a second.
    Drip,
    /// Drops all its connections this often.
    ResetLinks(Duration),
    /// Lies about one bit of the whole array.
    FlipBit,
    /// Reports noise of its own.
    Garbage,
    /// Reports the same noise as every other colluder.
    Collude,
    /// Tells each peer something different, and some the truth.
    Equivocate,
    /// Claims to be complete and sends false digests, but no data.
    Bait,
    /// Claims to be verified from the start, and answers at once, as sure, with invented data.
    Impostor,
    /// Sends requests and data that nobody wants, without end.
    Flood,
    /// Sends broken frames, impossible indices and bodies of the wrong length.
    Malformed,
}

/// Faults that take no value, by name.
const PLAIN: [(&str, Fault); 11] = [
    ("crash", Fault::Crash),
    ("silent", Fault::Silent),
    ("drip", Fault::Drip),
    ("flip-bit", Fault::FlipBit),
    ("garbage", Fault::Garbage),
    ("collude", Fault::Collude),
    ("equivocate", Fault::Equivocate),
    ("bait", Fault::Bait),
    ("impostor", Fault::Impostor),
    ("flood", Fault::Flood),
    ("malformed", Fault::Malformed),
];

impl Fault {
    /// The faults that count against the liar budget.
    #[doc(hidden)]
    pub const LIES: &[Self] = &[
        Self::FlipBit,
        Self::Garbage,
        Self::Collude,
        Self::Equivocate,
        Self::Bait,
        Self::Flood,
        Self::Malformed,
        Self::Impostor,
    ];

    /// Whether it counts against the liar budget.
    #[doc(hidden)]
    pub fn is_lie(self) -> bool {
        Self::LIES.contains(&self)
    }
}

/// Text that names no fault. The message lists those that exist.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("bad fault {text:?}: {reason}")]
pub struct FaultError {
    text: String,
    reason: String,
}

fn count<T: FromStr>(value: Option<&str>) -> Result<T, String> {
    value.and_then(|v| v.parse().ok()).ok_or_else(|| "it needs a whole number, such as =3".into())
}

fn duration(value: Option<&str>) -> Result<Duration, String> {
    /// Longer is surely a slip, and could overflow a clock.
    const LONGEST: Duration = Duration::from_secs(24 * 60 * 60);
    value
        .and_then(parse_duration)
        .filter(|duration| !duration.is_zero() && *duration <= LONGEST)
        .ok_or_else(|| "it needs a duration above zero and up to a day, such as =200ms".into())
}

impl FromStr for Fault {
    type Err = FaultError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (name, value) = text.split_once('=').map_or((text, None), |(n, v)| (n, Some(v.trim())));
        let name = name.trim().to_lowercase().replace('_', "-");
        let fault = match name.as_str() {
            "crash-after" => count(value).map(Self::CrashAfter),
            "crash-at-phase" => count(value).map(Self::CrashAtPhase),
            "slow" => duration(value).map(Self::Slow),
            "reset-links" => duration(value).map(Self::ResetLinks),
            _ => match PLAIN.iter().find(|(plain, _)| *plain == name) {
                Some(_) if value.is_some() => Err(format!("{name} takes no value")),
                Some(&(_, fault)) => Ok(fault),
                None => Err(format!(
                    "choose from crash-after=N, crash-at-phase=P, slow=D, reset-links=D, {}",
                    PLAIN.map(|(plain, _)| plain).join(", ")
                )),
            },
        };
        fault.map_err(|reason| FaultError { text: text.into(), reason })
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Without spaces, so that a printed fault is one word on a command line.
        let word = |time| humantime::format_duration(time).to_string().replace(' ', "");
        match *self {
            Self::CrashAfter(frames) => write!(f, "crash-after={frames}"),
            Self::CrashAtPhase(phase) => write!(f, "crash-at-phase={phase}"),
            Self::Slow(delay) => write!(f, "slow={}", word(delay)),
            Self::ResetLinks(period) => write!(f, "reset-links={}", word(period)),
            plain => f.write_str(PLAIN.iter().find(|(_, p)| *p == plain).ok_or(fmt::Error)?.0),
        }
    }
}

impl TryFrom<String> for Fault {
    type Error = FaultError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<Fault> for String {
    fn from(fault: Fault) -> Self {
        fault.to_string()
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, sample::select, test_runner::RngSeed};

    use super::*;

    /// Random text rarely names a fault, so most of this is made of a fault's parts.
    fn spec() -> impl Strategy<Value = String> {
        let starts = "slow= reset-links= crash-after= Crash_At_Phase= drip ";
        let parts = "0 1 1000 4294967296 18446744073709551615s 1000ms ns ms s h y . - + = \t İ";
        let one_of = |all: &str| select(Vec::from_iter(all.split(' ').map(String::from)));
        let rest = vec(prop_oneof![9 => one_of(parts), 1 => ".{0,3}"], 0..5);
        (one_of(starts), rest).prop_map(|(start, rest)| start + &rest.concat())
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 5000,
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn any_text_gives_a_fault_or_an_error_that_quotes_it(text in spec()) {
            match text.parse::<Fault>() {
                Ok(fault) => prop_assert_eq!(fault.to_string().parse(), Ok(fault)),
                Err(error) => assert!(error.to_string().contains(&format!("{text:?}"))),
            }
        }
    }

    #[test]
    fn every_fault_prints_as_it_is_typed() {
        let valued = ["crash-after=3", "crash-at-phase=0", "slow=1s200ms", "reset-links=50ms"];
        for text in valued.into_iter().chain(PLAIN.map(|(name, _)| name)) {
            assert_eq!(text.parse::<Fault>().unwrap().to_string(), text);
        }
        assert_eq!(" Crash_After = 3 ".parse(), Ok(Fault::CrashAfter(3)));
    }

    #[test]
    fn an_error_names_the_cause() {
        let error = |text: &str| text.parse::<Fault>().unwrap_err().to_string();
        assert!(error("crsh").contains("choose from"));
        assert!(error("slow").contains("needs a duration"));
        assert!(error("reset-links=0s").contains("above zero"));
        assert!(error("crash-after=-1").contains("whole number"));
        assert!(error("drip=2").contains("takes no value"));
    }
}
