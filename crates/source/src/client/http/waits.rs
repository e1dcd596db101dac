//! How long an origin asks to be left alone, in the many ways that origins say it.

use std::time::{Duration, SystemTime};

use http::{HeaderMap, StatusCode, header};

use super::headers::text;

/// Headers that give a pause in milliseconds: Azure's, Amazon's and OpenAI's.
const IN_MILLISECONDS: [&str; 3] = ["x-ms-retry-after-ms", "x-amz-retry-after", "retry-after-ms"];

/// How the headers of one rate limit start. They end in `remaining` and `reset`.
const LIMITS: [&str; 3] = ["ratelimit-", "x-ratelimit-", "x-rate-limit-"];

/// No pause is this long, so a larger number is a time since 1970.
const EPOCH_SECONDS: f64 = 1e9;

/// Longer pauses are all the same to us, and could overflow a clock.
const LONGEST: Duration = Duration::from_secs(100 * 365 * 24 * 60 * 60);

/// The pause that a refusal asks for.
///
/// The time at which a rate limit starts afresh is sent with every answer, so it counts only if the
/// limit is the reason: the status is 429, or nothing remains of the limit.
pub(in crate::client) fn stated_wait(status: StatusCode, headers: &HeaderMap) -> Option<Duration> {
    let get = |name: &str| text(headers, name);
    let date = get(header::DATE.as_str()).and_then(|date| httpdate::parse_http_date(&date).ok());
    // A time is measured on the origin's own clock, if it shows one.
    let pause = |name: &str| pause(&get(name)?, date.unwrap_or_else(SystemTime::now));
    let precise = IN_MILLISECONDS.iter().find_map(|name| seconds(decimal(&get(name)?)? / 1000.0));
    let stated = precise.or_else(|| pause("retry-after")).or_else(|| pause("x-retry-after"));

    let mut limits = get("ratelimit").map(|field| policies(&field)).unwrap_or_default();
    limits.extend(LIMITS.iter().filter_map(|start| {
        let reset =
            pause(&format!("{start}reset-after")).or_else(|| pause(&format!("{start}reset")));
        let remaining = get(&format!("{start}remaining"));
        Some((remaining.and_then(|it| decimal(it.split(';').next()?)), reset?))
    }));
    let used_up = limits.iter().filter(|limit| limit.0 == Some(0.0)).map(|limit| limit.1).max();
    let unsaid = limits.iter().filter(|limit| limit.0.is_none()).map(|limit| limit.1).min();
    stated
        .filter(|wait| !wait.is_zero())
        .or(used_up)
        .or(unsaid.filter(|_| status == StatusCode::TOO_MANY_REQUESTS))
}

/// What remains of each limit in a `RateLimit` header, and the time until it starts afresh. The form
/// is `"name";r=0;t=40, …`, or in earlier drafts `limit=9, remaining=0, reset=40`.
fn policies(field: &str) -> Vec<(Option<f64>, Duration)> {
    let value = |item: &str, wanted: &str| {
        let mut pairs = item.split([';', ',']).filter_map(|pair| pair.split_once('='));
        decimal(pairs.find(|(name, _)| name.trim().eq_ignore_ascii_case(wanted))?.1)
    };
    let limit =
        |item, remaining, reset| Some((value(item, remaining), seconds(value(item, reset)?)?));
    let listed = field.split(',').filter_map(|item| limit(item, "r", "t"));
    listed.chain(limit(field, "remaining", "reset")).collect()
}

/// A number of seconds, a duration such as `6m0s`, or a time in any usual form.
fn pause(text: &str, now: SystemTime) -> Option<Duration> {
    let time = match decimal(text) {
        Some(number) if number < EPOCH_SECONDS => return seconds(number),
        Some(number) if number < 1000.0 * EPOCH_SECONDS => {
            SystemTime::UNIX_EPOCH + seconds(number)?
        }
        Some(number) => SystemTime::UNIX_EPOCH + seconds(number / 1000.0)?,
        None => match httpdate::parse_http_date(text) {
            Ok(time) => time,
            Err(_) => match humantime::parse_rfc3339_weak(text) {
                Ok(time) => time,
                Err(_) => return Some(humantime::parse_duration(text).ok()?.min(LONGEST)),
            },
        },
    };
    Some(time.duration_since(now).ok()?.min(LONGEST))
}

fn decimal(text: &str) -> Option<f64> {
    let text = text.trim();
    text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.').then(|| text.parse().ok())?
}

fn seconds(number: f64) -> Option<Duration> {
    Duration::try_from_secs_f64(number.min(LONGEST.as_secs_f64())).ok()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{headers, seeded};

    /// 1,700,000,000 seconds since 1970.
    const NOW: &str = "date: Tue, 14 Nov 2023 22:13:20 GMT";

    fn wait(status: u16, lines: &str) -> Option<Duration> {
        stated_wait(status.try_into().unwrap(), &headers(&format!("{NOW}\n{lines}")))
    }

    #[test]
    fn every_usual_form_gives_its_pause() {
        for lines in [
            "retry-after: 40",
            "retry-after: 40.0",
            "retry-after: 40s",
            "retry-after: Tue, 14 Nov 2023 22:14:00 GMT",
            "retry-after: Tuesday, 14-Nov-23 22:14:00 GMT",
            "retry-after: 2023-11-14T22:14:00Z",
            "retry-after: 40\nratelimit: \"x\";r=0;t=9",
            "retry-after: soon\nratelimit: \"x\";r=0;t=40",
            "retry-after: 0\nratelimit: \"x\";r=0;t=40",
            "x-ms-retry-after-ms: 40000",
            "ratelimit: \"x\";r=0;t=40",
            "ratelimit: \"day\"; r=7; t=9000, \"minute\"; r=0; t=40, \"second\";r=0;t=1",
            "ratelimit: limit=100, remaining=0, reset=40",
            "ratelimit-reset: 40",
            "ratelimit-remaining: 0;w=60\nratelimit-reset: 40",
            "x-ratelimit-reset: 1700000040",
            "x-rate-limit-reset: 1700000040000",
            "x-ratelimit-reset-after: 40\nx-ratelimit-reset: 9",
        ] {
            assert_eq!(wait(429, lines), Some(Duration::from_secs(40)), "{lines}");
        }
    }

    #[test]
    fn a_limit_that_is_not_the_reason_is_no_pause() {
        let limit = |left| format!("x-ratelimit-remaining: {left}\nx-ratelimit-reset: 1700000040");
        assert_eq!(wait(403, &limit(0)), Some(Duration::from_secs(40)));
        for (status, lines) in [
            (503, &*limit(7)),
            (429, &*limit(7)),
            (503, "ratelimit-reset: 40"),
            (429, "retry-after: -1"),
            (429, "retry-after: Tue, 14 Nov 2023 22:00:00 GMT"),
        ] {
            assert_eq!(wait(status, lines), None, "{lines}");
        }
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn no_text_gives_a_pause_that_could_overflow(
            name in "retry-after|ratelimit|x-ratelimit-reset|retry-after-ms",
            value in "(r=0;t=|reset=|[0-9]{1,25}|[.,; ]|years|9999-12-31T23:59:59Z){0,4}",
        ) {
            let found = wait(429, &format!("{name}: {value}"));
            prop_assert!(found <= Some(LONGEST));
        }
    }
}
