use proptest::prelude::*;

use super::*;
use crate::testing::seeded;

fn headers(pairs: &[(&'static str, &str)]) -> HeaderMap {
    pairs.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect()
}

#[test]
fn content_ranges_as_origins_write_them() {
    let right = Some(ContentRange { start: 5, end: 10, total: 10 });
    for text in ["bytes 5-9/10", " Bytes  5 - 9 / 10 ", "bytes=5-9/10", "bytes 05-09/010"] {
        assert_eq!(ContentRange::parse(text), right, "{text}");
    }
    for text in [
        "",
        "5-9/10",
        "items 5-9/10",
        "bytes */10",
        "bytes 5-9/*",
        "bytes 5-10/10",
        "bytes 9-5/10",
        "bytes +5-9/10",
        "bytes -9/10",
        "bytes 5-9/10, bytes 0-4/10",
        "bytes 0-18446744073709551615/18446744073709551616",
        "bytes 0-0/2305843009213693952",
    ] {
        assert_eq!(ContentRange::parse(text), None, "{text}");
    }
}

#[test]
fn a_pause_is_seconds_or_a_date_on_the_origins_clock() {
    let pause = |pairs| retry_after(&headers(pairs)).map(|pause| pause.as_secs());
    assert_eq!(pause(&[("retry-after", "7")]), Some(7));
    let (now, then) = ("Sun, 06 Nov 1994 08:49:37 GMT", "Sun, 06 Nov 1994 08:50:00 GMT");
    let pairs = [("retry-after", then), ("date", now)];
    assert_eq!((pause(&pairs), pause(&pairs[..1])), (Some(23), None));
    assert_eq!(pause(&[("retry-after", "-1")]), None);
}

#[test]
fn the_date_matters_only_without_a_strong_tag() {
    let of = |etag, date| Validators::of(&headers(&[("etag", etag), ("last-modified", date)]));
    let same = |a: Validators, b: Validators| (a.check(&b).is_ok(), a.version() == b.version());
    assert_eq!(same(of("\"a\"", "Mon"), of("\"a\"", "Tue")), (true, true));
    assert_eq!(same(of("\"a\"", "Mon"), of("\"b\"", "Mon")), (false, false));
    assert_eq!(same(of("\"a\"", "Mon"), of("", "Mon")), (false, false));
    assert_eq!(same(of("W/\"a\"", "Mon"), of("W/\"a\"", "Tue")), (false, false));
    assert_eq!(same(of("W/\"a\"", "Mon"), of("W/\"b\"", "Mon")), (false, false));
    assert_eq!(same(of("", "Mon"), of("", "Mon")), (true, true));
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_content_range_is_read_exactly_if_it_is_sound(
        [first, last, total] in prop::array::uniform3(prop_oneof![0..4u64, 0..1u64 << 60, any::<u64>()])
    ) {
        let sound = first <= last && last < total && total <= 1 << 60;
        let expected = sound.then(|| ContentRange { start: first, end: last + 1, total });
        prop_assert_eq!(ContentRange::parse(&format!("bytes {first}-{last}/{total}")), expected);
    }

    #[test]
    fn no_text_gives_an_unsound_range(text in "(bytes|é)?[ =][0-9 ]{0,3}[-+*][0-9]{0,3}/[0-9*é]{0,4}") {
        if let Some(range) = ContentRange::parse(&text) {
            prop_assert!(range.start < range.end && range.end <= range.total);
        }
    }

    #[test]
    fn any_tag_gives_a_short_plain_version(etag in "[ -~\té]{0,300}") {
        let mut map = HeaderMap::new();
        map.insert(header::ETAG, header::HeaderValue::from_bytes(etag.as_bytes()).unwrap());
        let version = Validators::of(&map).version();
        prop_assert!(version.len() <= 128 && version.bytes().all(|b| matches!(b, b' '..=b'~')));
    }
}
