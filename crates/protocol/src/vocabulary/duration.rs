//! Durations as users write them.

use std::time::Duration;

// `humantime` panics on a sum of exactly 2⁶⁴ seconds. Five numbers of 11 digits are all that fit in
// 64 bytes, and even as years they fall short of that.
const MAX_BYTES: usize = 64;
const MAX_DIGITS: usize = 11;

/// A duration such as `200ms` or `1m 30s`, if `text` is one.
pub fn parse_duration(text: &str) -> Option<Duration> {
    // Spaces do not end a number.
    let mut numbers = text.split(char::is_alphabetic);
    let is_short = |number: &str| number.bytes().filter(u8::is_ascii_digit).count() <= MAX_DIGITS;
    (text.len() <= MAX_BYTES && numbers.all(is_short))
        .then(|| humantime::parse_duration(text).ok())?
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sum_at_the_limit_of_the_type_is_refused() {
        for text in ["18446744073709551615s1000ms", "1844674407 3709551615s 0.5s 0.5s"] {
            assert_eq!(parse_duration(text), None);
        }
        let wordy = "9years 11months 30days 9h 59m 59s 999ms 999us 999ns";
        assert!(parse_duration(wordy).is_some());
        assert_eq!(parse_duration("60000000000ns"), Some(Duration::from_secs(60)));
    }
}
