//! Parsers for the values that files, flags and variables share. Each error is one sentence.

use std::time::Duration;

use bucketline_protocol::machine;
use bytesize::ByteSize;

/// Long enough for any name, and short enough to stand in a message.
const MAX_NAME_CHARS: usize = 64;

/// The largest size: far more than any disk, and its count of bits still fits in 64.
const MAX_BYTES: u64 = 1 << 60;

/// Longer is surely a slip, and could overflow a clock.
const LONGEST: Duration = Duration::from_secs(10 * 365 * 24 * 60 * 60);

/// A number of bytes, such as `64MiB`, `1.5GB` or `1000003`.
pub fn parse_size(text: &str) -> Result<u64, String> {
    match text.trim().parse::<ByteSize>() {
        Ok(ByteSize(bytes)) if bytes <= MAX_BYTES => Ok(bytes),
        Ok(_) => Err(format!("{text:?} is too large; the most is 1EiB")),
        Err(_) => Err(format!("{text:?} is not a size; write it like 64MiB, 1.5GB or 1000003")),
    }
}

/// A number of bytes, rounded for people.
pub fn format_size(bytes: u64) -> String {
    ByteSize(bytes).display().iec().to_string()
}

/// A duration such as `200ms`, `1.5s` or `0`.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    match machine::parse_duration(text.trim()) {
        Some(duration) if duration <= LONGEST => Ok(duration),
        Some(_) => Err(format!("{text:?} is too long; the most is 10 years")),
        None => Err(format!("{text:?} is not a duration; write it like 200ms, 30s or 5m")),
    }
}

/// A whole number, 0 or more.
pub fn parse_count(text: &str) -> Result<usize, String> {
    text.trim().parse().map_err(|_| format!("expected a whole number, not {text:?}"))
}

/// Yes or no, in any of the usual spellings.
pub fn parse_switch(text: &str) -> Result<bool, String> {
    match text.trim().to_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" => Ok(false),
        _ => Err(format!("expected true or false, not {text:?}")),
    }
}

/// Accepts a name that reads back from a file unchanged, and prints on one line.
pub(super) fn check_name(name: &str) -> Result<String, String> {
    let fits = (1..=MAX_NAME_CHARS).contains(&name.chars().count());
    if fits && name == name.trim() && !name.contains(char::is_control) {
        return Ok(name.into());
    }
    Err(format!(
        "a name is 1 to {MAX_NAME_CHARS} characters on one line, with no space at its ends"
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_exact_and_bounded() {
        assert_eq!(parse_size("64MiB"), Ok(64 << 20));
        assert_eq!(parse_size(" 1.5 kb "), Ok(1500));
        assert_eq!(parse_size("1000003"), Ok(1_000_003));
        for bad in ["", "-1", "1,5MiB", "MiB", "64 bananas", "99999999999999999999GiB", "NaN"] {
            assert!(parse_size(bad).is_err(), "{bad}");
        }
    }
}
