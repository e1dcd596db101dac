//! A range of seeds, as users type it.

use std::{ops::RangeInclusive, str::FromStr};

/// At least one seed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Seeds(pub(super) RangeInclusive<u64>);

impl FromStr for Seeds {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let unreadable = || "write a range such as 0..100, or use --seed for one run".to_owned();
        let number = |text: &str| text.trim().parse::<u64>().map_err(|_| unreadable());
        let (first, rest) = text.split_once("..").ok_or_else(unreadable)?;
        let last = match rest.strip_prefix('=') {
            Some(last) => Some(number(last)?),
            None => number(rest)?.checked_sub(1),
        };
        let first = number(first)?;
        let seeds = last.map(|last| first..=last).filter(|seeds| !seeds.is_empty());
        seeds.map(Self).ok_or_else(|| "it holds no seed, since A..B stops before B".into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_is_read_as_in_rust_and_is_never_empty() {
        assert_eq!("3..10".parse(), Ok(Seeds(3..=9)));
        assert_eq!(" 3 ..= 10 ".parse(), Ok(Seeds(3..=10)));
        for bad in ["", "7", "5..5", "0..0", "9..2", "..4", "1..", "-1..4", "1...4"] {
            assert!(bad.parse::<Seeds>().is_err(), "{bad}");
        }
    }
}
