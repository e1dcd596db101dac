//! Sizes and durations, as people type them and read them. The parsers suit clap's `value_parser`.

use std::time::Duration;

pub use bucketline_node::cluster::{format_size as bytes, parse_duration, parse_size};

/// A number of bits: a size such as `64MiB`, or bits as in `13bits`.
pub fn parse_bits(text: &str) -> Result<u64, String> {
    let lower = text.trim().to_lowercase();
    match lower.strip_suffix("bits").or_else(|| lower.strip_suffix("bit")) {
        Some(count) => parse_bit_count(count),
        None => parse_size(text).map(|bytes| bytes * 8),
    }
}

/// A plain number of bits, within the same bound as a size.
pub fn parse_bit_count(text: &str) -> Result<u64, String> {
    let bits = text.trim().parse().ok().filter(|&bits: &u64| bits <= 1 << 63);
    bits.ok_or_else(|| format!("{text:?} is not a whole number of bits, at most 2^63"))
}

/// Bytes a second, above zero: `8MiB` or `8MiB/s`.
pub fn parse_rate(text: &str) -> Result<u64, String> {
    match parse_size(text.trim().trim_end_matches("/s"))? {
        0 => Err("a rate must be above zero; leave it out for no limit".into()),
        rate => Ok(rate),
    }
}

/// A duration as one word that [`parse_duration`] reads back.
pub fn duration(duration: Duration) -> String {
    humantime::format_duration(duration).to_string().replace(' ', "")
}

/// A number of bits, rounded for people: in bytes, unless they are few and not whole bytes.
pub fn bits(bits: u64) -> String {
    match bits {
        1 => "1 bit".into(),
        ..8192 if !bits.is_multiple_of(8) => format!("{bits} bits"),
        _ => bytes(bits.div_ceil(8)),
    }
}

/// The one unit in which a result gives every size, so that its figures can be compared by eye.
#[derive(Clone, Copy, Debug)]
pub struct Unit {
    name: &'static str,
    bits: u64,
}

impl Unit {
    /// The largest unit of which `whole_bits` make one. Less than 1 KiB is counted in bits.
    pub fn of(whole_bits: u64) -> Self {
        let units = [("TiB", 43), ("GiB", 33), ("MiB", 23), ("KiB", 13)];
        let fitting = units.into_iter().find(|(_, shift)| whole_bits >> shift > 0);
        let (name, shift) = fitting.unwrap_or(("bits", 0));
        Self { name, bits: 1 << shift }
    }

    /// `bits` in this unit, with its name.
    pub fn show(self, bits: u64) -> String {
        match self.bits {
            1 => format!("{} {}", grouped(bits), self.name),
            unit => format!("{:.2} {}", bits as f64 / unit as f64, self.name),
        }
    }
}

/// A number in full, with commas between its thousands.
pub fn grouped(number: u64) -> String {
    indicatif::HumanCount(number).to_string()
}

/// `part` as a percentage of `whole`, or a dash if there is no whole.
pub fn percent(part: u64, whole: u64) -> String {
    if whole == 0 { "-".into() } else { format!("{:.1}%", 100.0 * part as f64 / whole as f64) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bits_may_be_given_as_bytes_or_as_bits() {
        assert_eq!(parse_bits("1KiB"), Ok(8192));
        assert_eq!(parse_bits("13"), Ok(104));
        assert_eq!(parse_bits("13bit"), Ok(13));
        assert_eq!(parse_bits("13 Bits"), Ok(13));
        assert!(parse_bits("1.5bits").is_err());
        assert!(parse_bits("18446744073709551615").is_err());
    }

    #[test]
    fn durations_and_rates_are_bounded() {
        assert_eq!(parse_duration("0"), Ok(Duration::ZERO));
        assert_eq!(
            parse_duration(&duration(Duration::from_millis(1500))).unwrap().as_millis(),
            1500
        );
        assert!(parse_duration("5").is_err());
        assert!(parse_duration("500000000000years").is_err());
        assert_eq!(parse_rate("8MiB/s"), Ok(8 << 20));
        assert!(parse_rate("0").is_err());
    }
}
