use proptest::prelude::*;

use super::*;
use crate::ObjectInfo;
use crate::testing::seeded;

fn headers(pairs: &[(&'static str, &str)]) -> HeaderMap {
    pairs.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect()
}

#[test]
fn content_ranges_as_origins_write_them() {
    let right = Some(ContentRange { start: 5, end: 10, total: Some(10) });
    for text in [
        "bytes 5-9/10",
        " Bytes  5 - 9 / 10 ",
        "bytes=5-9/10",
        "bytes: 5-9/10",
        "5-9/10",
        "bytes 05-09/010",
    ] {
        assert_eq!(ContentRange::parse(text), right, "{text}");
    }
    let unstated = Some(ContentRange { start: 5, end: 10, total: None });
    assert_eq!(ContentRange::parse("bytes 5-9/*"), unstated);
    for text in [
        "",
        "items 5-9/10",
        "bytes */10",
        "bytes 5-9/",
        "bytes 0-18446744073709551615/*",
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
fn a_tag_is_one_version_whether_or_not_a_cache_marks_it_weak() {
    let of = |etag, date| Validators::of(&headers(&[("etag", etag), ("last-modified", date)]));
    let (strong, weak) = (of("\"v1\"", "Mon"), of("W/\"v1\"", "Mon"));
    // Peers of the first release send exactly these.
    assert_eq!([strong.version(), weak.version()], ["ETag \"v1\"", "ETag \"v1\", date Mon"]);
    assert!(strong.check(&weak).is_ok() && weak.check(&of("v1", "Tue")).is_ok());
    assert_eq!(strong.normal_version(), weak.normal_version());
    assert_eq!(strong.normal_version(), of("v1", "Mon").normal_version());
    assert_ne!(weak.normal_version(), of("W/\"v1\"", "Tue").normal_version());

    let agree =
        |a: &Validators, b: &Validators| ObjectInfo::versions_agree(&a.version(), &b.version());
    assert!(agree(&strong, &weak) && agree(&weak, &strong));
    assert!(!agree(&weak, &of("W/\"v1\"", "Tue")) && !agree(&strong, &of("W/\"v2\"", "Mon")));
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
        let expected = sound.then(|| ContentRange { start: first, end: last + 1, total: Some(total) });
        prop_assert_eq!(ContentRange::parse(&format!("bytes {first}-{last}/{total}")), expected);
    }

    #[test]
    fn no_text_gives_an_unsound_range(text in "(bytes|é)?[ =][0-9 ]{0,3}[-+*][0-9]{0,3}/[0-9*é]{0,4}") {
        if let Some(range) = ContentRange::parse(&text) {
            prop_assert!(range.start < range.end && range.total.is_none_or(|total| range.end <= total));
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
