//! The times that providers put on their values.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// As seconds this is the year 5138, and as milliseconds 1973, so the size tells the unit.
const MAX_SECONDS: u64 = 100_000_000_000;

/// Reads Unix time in any unit from seconds to nanoseconds, or an RFC 3339 date with or without a
/// time. One with no zone is in UTC.
pub(super) fn parse(text: &str) -> Option<SystemTime> {
    if let Ok(number) = text.parse::<f64>() {
        let units = [1.0, 1e3, 1e6, 1e9].into_iter();
        let seconds = units.map(|unit| number / unit).find(|&it| it < MAX_SECONDS as f64)?;
        return UNIX_EPOCH.checked_add(Duration::try_from_secs_f64(seconds).ok()?);
    }
    let (date, rest) = text.split_at_checked(10)?;
    let time = if rest.is_empty() { "00:00:00" } else { rest.strip_prefix(['T', 't', ' '])? };
    let (time, zone) = time.split_at(time.find(['Z', 'z', '+', '-', ' ']).unwrap_or(time.len()));
    let seconds = if time.len() == "00:00".len() { ":00" } else { "" };
    let local = humantime::parse_rfc3339(&format!("{date}T{time}{seconds}Z")).ok()?;
    let zone = zone.trim();
    if matches!(zone, "" | "Z" | "z" | "UTC" | "GMT") {
        return Some(local);
    }
    let (sign, digits) = zone.split_at_checked(1)?;
    let digits = digits.replace(':', "");
    let number = u64::from(digits.parse::<u16>().ok()?);
    let minutes = match digits.len() {
        2 => number * 60,
        4 => number / 100 * 60 + number % 100,
        _ => return None,
    };
    match sign {
        "+" => local.checked_sub(Duration::from_secs(minutes * 60)),
        "-" => local.checked_add(Duration::from_secs(minutes * 60)),
        _ => None,
    }
}
